import type { Tensor } from "@tensorflow/tfjs";
import { range } from "../base/lists.ts";
import type { Tensors } from "../compute/backend.ts";
import { tf } from "../compute/tfjs.ts";

/** `items` [items, width] embeds both input and output; the gates' matrices are [width, 3 * width]. */
const WEIGHTS = ["items", "itemBias", "input", "recurrent", "gateBias"] as const;

const EPSILON = 1e-6;

/** The state after each item. Histories are padded on the left, where `present` [batch, length] is 0. */
function states({ input, recurrent, gateBias, present }: Tensors, embedded: Tensor): Tensor[] {
  const [batch, length, width] = embedded.shape;
  const projected = tf.matMul(embedded.reshape([-1, width]), input).add(gateBias).reshape([
    batch,
    length,
    -1,
  ]);
  const [fromItems, isPresent] = [tf.unstack(projected, 1), tf.unstack(present.expandDims(2), 1)];
  let state: Tensor = tf.zeros([batch, width]);
  return range(length).map((position) => {
    const [itemUpdate, itemReset, itemNew] = tf.split(fromItems[position], 3, 1);
    const [stateUpdate, stateReset, stateNew] = tf.split(tf.matMul(state, recurrent), 3, 1);
    const update = tf.sigmoid(itemUpdate.add(stateUpdate)).mul(isPresent[position]);
    const candidate = tf.tanh(itemNew.add(tf.sigmoid(itemReset.add(stateReset)).mul(stateNew)));
    return state = state.add(update.mul(candidate.sub(state)));
  });
}

function rows(table: Tensor, ids: Tensor): Tensor {
  return tf.gather(table, ids.flatten()).reshape([...ids.shape, ...table.shape.slice(1)]);
}

/** The score of each member of `pools` [batch, pool] as the item after `history` [batch, length]. */
export function scorePools(inputs: Tensors): Tensors {
  const { items, itemBias, history, pools } = inputs;
  const last = states(inputs, rows(items, history))[history.shape[1]! - 1];
  return { scores: rows(items, pools).mul(last.expandDims(1)).sum(2).add(rows(itemBias, pools)) };
}

/** Cross-entropy of each position's `next` item against shared `negatives`, corrected for how they were drawn. */
function loss(inputs: Tensors): Tensor {
  const { items, itemBias, history, present, next, negatives, logChance, keepItems, keepStates } = inputs;
  const dropped = tf.stack(states(inputs, rows(items, history).mul(keepItems)), 1).mul(keepStates);
  const hidden = dropped.reshape([-1, items.shape[1]!]); // [batch * length, width]
  const bias = itemBias.sub(logChance);
  const right = hidden.mul(rows(items, next.flatten())).sum(1).add(rows(bias, next.flatten()));
  const wrong = tf.matMul(hidden, rows(items, negatives), false, true).add(rows(bias, negatives));
  const losses = tf.softplus(logSumExp(wrong).sub(right));
  return losses.mul(present.flatten()).sum().div(present.sum().maximum(1));
}

/** Over the last axis, with the softmax as its gradient: the built-in one differentiates through its maximum. */
function logSumExp(logits: Tensor): Tensor {
  return tf.customGrad((x, save) => {
    const values = x as Tensor;
    const peak = values.max(1, true);
    const probs = values.sub(peak).exp();
    const total = probs.sum(1, true);
    (save as (saved: Tensor[]) => void)([probs, total]);
    return {
      value: total.log().add(peak).flatten(),
      gradFunc: (dy: Tensor, [probs, total]: Tensor[]) => probs.mul(dy.expandDims(1).div(total)),
    };
  })(logits);
}

/** One Adagrad step. Takes and gives each weight, and its summed squared gradients as `NAME.squares`. */
export function trainStep(inputs: Tensors, { learningRate }: { learningRate: number }): Tensors {
  const gradients = tf.grads((...weights) =>
    loss({ ...inputs, ...Object.fromEntries(WEIGHTS.map((name, index) => [name, weights[index]])) })
  )(WEIGHTS.map((name) => inputs[name]));
  return Object.fromEntries(WEIGHTS.flatMap((name, index) => {
    const squares = inputs[`${name}.squares`].add(gradients[index].square());
    const change = gradients[index].mul(tf.rsqrt(squares.add(EPSILON))).mul(learningRate);
    return [[name, inputs[name].sub(change)], [`${name}.squares`, squares]];
  }));
}
