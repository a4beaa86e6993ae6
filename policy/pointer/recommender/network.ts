/** The scorer as pure TensorFlow.js: a causal transformer over items, like SASRec, with tied embeddings. */
import type { Tensor } from "@tensorflow/tfjs";
import { range } from "../../../base/lists.ts";
import type { Tensors } from "../../../compute/backend.ts";
import { rmsNorm, siluGate } from "../../../compute/fused.ts";
import { withGradient } from "../../../compute/gradient.ts";
import { tf } from "../../../compute/tfjs.ts";
import { under } from "../../nn/autodiff/operation.ts";
import { dropOut } from "../../nn/transformer/layer.ts";

const EPSILON = 1e-6;

/** Some items, and the scorer's weights. */
export type ItemInputs = Tensors<"ids" | `scorer.${string}`, "keepId" | "titles">;

function linear(input: Tensor, weight: Tensor): Tensor {
  return tf.matMul(input, weight, false, true);
}

/** Each item's embedding: its id's, unless `keepId` [items, 1] is 0, plus a linear map of its title vector. */
export function embed(weights: Tensors, { ids, keepId, titles }: ItemInputs): Tensor {
  return titles && keepId ? tf.add(tf.mul(ids, keepId), linear(titles, weights.titles)) : ids;
}

function attend(input: Tensor, weights: Tensors, mask: Tensor): Tensor {
  const [rows, length] = mask.shape;
  const [distances, heads] = weights.distance_bias.shape;
  const headWidth = input.shape[1]! / heads;
  const [query, key, value] = [tf.mul(weights.query, headWidth ** -0.5), weights.key, weights.value].map((
    weight,
  ) => tf.transpose(tf.reshape(linear(input, weight), [rows, length, heads, headWidth]), [2, 0, 1, 3]));
  const distance = Int32Array.from(
    range(length * length),
    (at) => Math.min(distances - 1, Math.abs(Math.floor(at / length) - at % length)),
  );
  const bias = tf.transpose(tf.gather(weights.distance_bias, tf.tensor1d(distance, "int32")));
  const scores = tf.reshape(tf.matMul(query, key, false, true), [heads, rows, -1]);
  const biased = tf.add(tf.add(scores, tf.expandDims(bias, 1)), tf.reshape(mask, [1, rows, -1]));
  const mixed = tf.matMul(tf.softmax(tf.reshape(biased, [heads, rows, length, length])), value);
  return linear(tf.reshape(tf.transpose(mixed, [1, 2, 0, 3]), input.shape), weights.output);
}

/**
 * The state after each token, whose dot product with an item's embedding is that item's logit. Takes a packing's
 * `mask`, and perhaps the dropout masks `keep/N`.
 */
export function states(
  weights: Tensors,
  embedded: Tensor, // [rows * length, width]
  inputs: Tensors<"mask" | `keep/${number}`>,
  layers: number,
): Tensor {
  let hidden = dropOut(embedded, inputs["keep/0"]);
  for (const index of range(layers)) {
    const own = under(`layers.${index}.`, weights);
    const mixed = attend(rmsNorm(hidden, own.attention_norm, EPSILON), own, inputs.mask);
    hidden = tf.add(hidden, dropOut(mixed, inputs[`keep/${2 * index + 1}`]));
    const normed = rmsNorm(hidden, own.mlp_norm, EPSILON);
    const fed = linear(siluGate(linear(normed, own.gate), linear(normed, own.up)), own.down);
    hidden = tf.add(hidden, dropOut(fed, inputs[`keep/${2 * index + 2}`]));
  }
  return rmsNorm(hidden, weights.norm, EPSILON);
}

/**
 * Each token's cross-entropy. The gradient is written out, so that nothing of the logits' size is made but the
 * softmax itself.
 */
export function crossEntropy(
  hidden: Tensor, // [tokens, width]
  embeddings: Tensor, // [items, width]
  bias: Tensor, // [tokens, items]
  targets: Tensor, // [tokens]
): Tensor {
  const [tokens, items] = bias.shape;
  const probs = tf.softmax(tf.add(linear(hidden, embeddings), bias));
  const rowStarts = tf.tensor1d(range(tokens).map((token) => token * items), "int32");
  const right = tf.gather(tf.reshape(probs, [-1]), tf.add(rowStarts, targets));
  const losses = tf.neg(tf.log(tf.maximum(right, 1e-30)));
  const saved = [probs, hidden, embeddings, targets];
  return withGradient(
    losses,
    [hidden, embeddings],
    saved,
    (gradOutput, [probs, hidden, embeddings, targets]) => {
      const weight = tf.expandDims(gradOutput, 1);
      const weighed = tf.mul(hidden, weight);
      return [
        tf.mul(tf.sub(tf.matMul(probs, embeddings), tf.gather(embeddings, targets)), weight),
        tf.sub(
          tf.matMul(probs, weighed, true, false),
          tf.unsortedSegmentSum(weighed, targets as tf.Tensor1D, items),
        ),
      ];
    },
  );
}
