/** The steps of a frozen encoder. Each is a back end's own kernel where there is one, so take no gradient through them. */
import type { Tensor } from "@tensorflow/tfjs";
import type { Precision } from "../configs/schema/compute.ts";
import { fusedKernel } from "./fused.ts";
import { tf } from "./tfjs.ts";

/** The parameters of a linear layer or a norm. */
export interface Affine {
  readonly weight: Tensor;
  readonly bias: Tensor;
  /** Only with a weight from `Backend.uploadInt8`. */
  readonly scales?: Tensor;
}

export interface LinearOptions {
  readonly activation?: "gelu";
  /** What a kernel rounds a 32-bit weight and the rows to, if it can. Default: `float32`. */
  readonly precision?: Precision;
}

function gelu(x: Tensor): Tensor {
  return tf.mul(tf.mul(x, 0.5), tf.add(tf.erf(tf.mul(x, Math.SQRT1_2)), 1));
}

/** `rows` [any, inputs] times a weight [inputs, outputs], plus a bias. */
export function linear(rows: Tensor, { weight, bias, scales }: Affine, options: LinearOptions = {}): Tensor {
  if (scales) return fusedKernel("quantizedLinear", [rows, weight, scales, bias], options)[0];
  return fusedKernel("linear", [rows, weight, bias], options)[0] ?? tf.tidy(() => {
    const sum = tf.add(tf.matMul(rows, weight), bias);
    return options.activation ? gelu(sum) : sum;
  });
}

/** LayerNorm over the last axis. */
export function layerNorm(rows: Tensor, { weight, bias }: Affine, epsilon: number): Tensor {
  return fusedKernel("LayerNorm", [rows, weight, bias], { epsilon })[0] ?? tf.tidy(() => {
    const centred = tf.sub(rows, tf.mean(rows, -1, true));
    const scale = tf.rsqrt(tf.add(tf.mean(tf.square(centred), -1, true), epsilon));
    return tf.add(tf.mul(tf.mul(centred, scale), weight), bias);
  });
}

/** Scaled dot-product attention in which each token sees its whole sequence. */
export function bidirectionalAttention(
  projections: readonly Tensor[], // queries, keys and values, each [sequences * tokens, width]
  mask: Tensor, // [sequences, tokens], added to each key's scores
  heads: number,
  bias?: Tensor, // [heads, keys, queries], added to every sequence's scores
): Tensor {
  const [sequences, tokens] = mask.shape as number[];
  const { shape } = projections[0];
  const bySequence = projections.map((rows) => tf.reshape(rows, [sequences, tokens, -1]));
  const inputs = [...bySequence, mask, ...bias ? [bias] : []];
  const output = fusedKernel("bidirectionalAttention", inputs, { heads })[0] ?? tf.tidy(() => {
    const swapped = (x: Tensor): Tensor => tf.transpose(x, [0, 2, 1, 3]);
    const [queries, keys, values] = projections.map((rows) =>
      swapped(tf.reshape(rows, [sequences, tokens, heads, -1]))
    );
    const scores = tf.matMul(tf.mul(queries, (queries.shape[3] as number) ** -0.5), keys, false, true);
    const biased = bias ? tf.add(scores, tf.transpose(bias, [0, 2, 1])) : scores;
    const probs = tf.softmax(tf.add(biased, tf.reshape(mask, [sequences, 1, 1, tokens])));
    return swapped(tf.matMul(probs, values));
  });
  return tf.reshape(output, shape);
}
