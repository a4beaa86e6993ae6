import type { Tensor } from "@tensorflow/tfjs";
import { range } from "../base/lists.ts";
import type { Tensors } from "../compute/backend.ts";
import { withGradient } from "../compute/gradient.ts";
import { tf } from "../compute/tfjs.ts";
import { operation } from "../policy/nn/autodiff/operation.ts";

/** `items` [items, width] embeds both input and output; the gates' matrices are [width, 3 * width]. */
const WEIGHTS = ["items", "itemBias", "input", "recurrent", "gateBias"] as const;

type Weights = Tensors<(typeof WEIGHTS)[number]>;
/** The weights, and Adagrad's sum of squared gradients for each. */
export type State = Weights & Tensors<`${keyof Weights}.squares`>;
/** Both are [batch, length]. Histories are padded on the left, where `mask` is 0. */
export type Histories = Tensors<"history" | "mask">;
type Batch = Histories & Tensors<"next" | "negatives" | "logQ" | "itemDropout" | "stateDropout">;

const EPSILON = 1e-6;

/** The hidden state after each item. */
function hiddenStates({ input, recurrent, gateBias, mask }: Weights & Histories, embedded: Tensor): Tensor[] {
  const [batch, length, width] = embedded.shape;
  const projected = tf.matMul(embedded.reshape([-1, width]), input).add(gateBias);
  const fromItems = tf.unstack(projected.reshape([batch, length, -1]), 1);
  const isPresent = tf.unstack(mask.expandDims(2), 1);
  let state: Tensor = tf.zeros([batch, width]);
  return range(length).map((position) => {
    const [itemUpdate, itemReset, itemNew] = tf.split(fromItems[position], 3, 1);
    const [stateUpdate, stateReset, stateNew] = tf.split(tf.matMul(state, recurrent), 3, 1);
    const update = tf.sigmoid(itemUpdate.add(stateUpdate)).mul(isPresent[position]);
    const candidate = tf.tanh(itemNew.add(tf.sigmoid(itemReset.add(stateReset)).mul(stateNew)));
    return state = state.add(update.mul(candidate.sub(state)));
  });
}

function lookup(embedding: Tensor, ids: Tensor): Tensor {
  return tf.gather(embedding, ids.flatten()).reshape([...ids.shape, ...embedding.shape.slice(1)]);
}

/** The score of each member of `pools` [batch, pool] as the item after `history` [batch, length]. */
export const scorePools = operation((inputs: Weights & Histories & Tensors<"pools">) => {
  const { items, itemBias, history, pools } = inputs;
  const last = hiddenStates(inputs, lookup(items, history))[history.shape[1]! - 1];
  return { scores: lookup(items, pools).mul(last.expandDims(1)).sum(2).add(lookup(itemBias, pools)) };
});

/** Sampled softmax of each position's `next` item against shared `negatives`, with the logQ correction. */
function loss(inputs: Weights & Batch): Tensor {
  const { items, itemBias, history, mask, next, negatives, logQ, itemDropout, stateDropout } = inputs;
  const dropped = tf.stack(hiddenStates(inputs, lookup(items, history).mul(itemDropout)), 1).mul(
    stateDropout,
  );
  const hidden = dropped.reshape([-1, items.shape[1]!]); // [batch * length, width]
  const bias = itemBias.sub(logQ);
  const positive = hidden.mul(lookup(items, next.flatten())).sum(1).add(lookup(bias, next.flatten()));
  const negative = tf.matMul(hidden, lookup(items, negatives), false, true).add(lookup(bias, negatives));
  const losses = tf.softplus(logSumExp(negative).sub(positive));
  return losses.mul(mask.flatten()).sum().div(mask.sum().maximum(1));
}

/** Over the last axis, with the softmax as its gradient: the built-in one differentiates through its maximum. */
function logSumExp(logits: Tensor): Tensor {
  const peak = logits.max(1, true);
  const probs = logits.sub(peak).exp();
  const total = probs.sum(1, true);
  return withGradient(total.log().add(peak).flatten(), [logits], [probs, total], (dy, [probs, total]) => [
    probs.mul(dy.expandDims(1).div(total)),
  ]);
}

/** One Adagrad step. */
export const trainStep = operation((inputs: State & Batch, { learningRate }: { learningRate: number }) => {
  const gradients = tf.grads((...weights) =>
    loss({ ...inputs, ...Object.fromEntries(WEIGHTS.map((name, index) => [name, weights[index]])) })
  )(WEIGHTS.map((name) => inputs[name]));
  return Object.fromEntries(WEIGHTS.flatMap((name, index) => {
    const squares = inputs[`${name}.squares`].add(gradients[index].square());
    const change = gradients[index].mul(tf.rsqrt(squares.add(EPSILON))).mul(learningRate);
    return [[name, inputs[name].sub(change)], [`${name}.squares`, squares]];
  })) as State;
});
