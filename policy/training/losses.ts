import type { Tensor } from "@tensorflow/tfjs";
import type { Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation } from "../autodiff/operation.ts";

// Every input has one value a token. The weights hold all averaging, so the losses of micro-batches simply add up.

/** Past this, a ratio is clipped or the step is lost anyway; bounding it keeps its gradient a number. */
const MAX_LOG_RATIO = 20;

/** Weighted cross-entropy, for pretraining and the warm start. */
export const supervisedLoss = operation(({ logProbs, weight }: Tensors) => ({
  loss: tf.neg(tf.sum(tf.mul(logProbs, weight))),
}));

/**
 * The factorized loss: each phase's clipped surrogate on its own tokens, plus `beta` times the KL estimate.
 * `tokenWeight` averages over the tokens of both phases, and is 0 on tags and padding.
 */
export const policyLoss = operation(
  (inputs: Tensors, { clip, beta }: { clip: number; beta: number }): Tensors => {
    const { logProbs, tokenWeight } = inputs;
    const logRatio = (to: Tensor, from: Tensor): Tensor =>
      tf.minimum(tf.mul(tf.sub(to, from), inputs.trained), MAX_LOG_RATIO);
    const ratio = tf.exp(logRatio(logProbs, inputs.sampled));
    const clipped = tf.clipByValue(ratio, 1 - clip, 1 + clip);
    const surrogate = (advantage: Tensor, weight: Tensor): Tensor =>
      tf.neg(tf.sum(tf.mul(tf.minimum(tf.mul(ratio, advantage), tf.mul(clipped, advantage)), weight)));

    const slate = surrogate(inputs.slateAdvantage, inputs.slateWeight);
    const rank = surrogate(inputs.rankAdvantage, inputs.rankWeight);
    const outside = tf.cast(tf.greater(tf.abs(tf.sub(ratio, 1)), clip), "float32");
    const report = { loss: tf.add(slate, rank), clipped: tf.sum(tf.mul(outside, tokenWeight)) };
    if (beta === 0) return report;

    const gap = logRatio(inputs.reference, logProbs);
    const kl = tf.sum(tf.mul(tf.sub(tf.sub(tf.exp(gap), gap), 1), tokenWeight));
    return { ...report, loss: tf.add(report.loss, tf.mul(kl, beta)), kl };
  },
);
