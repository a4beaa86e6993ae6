/**
 * Attention for one tile of queries, forwards and back. To add a number to each row or column of scores would take a
 * pass over them, so it goes into their matmul instead, as one more column of each operand.
 */
import type { Tensor } from "@tensorflow/tfjs";
import { tf } from "../../../compute/tfjs.ts";
import { byOwner, sumOfRows } from "./attend.ts";

/** Part of one head's KV cache. Its owners are the groups or the sequences. */
export interface Block {
  readonly keys: Tensor; // [1, owners, keys, headWidth]
  readonly values: Tensor;
  /** Added to every score of a key. */
  readonly padding?: Tensor; // [1, owners, keys, 1]
  readonly mask?: Tensor; // [groups, 1, tokens, keys]
}

/** Attends to each block by itself, then weighs the blocks. Gives [rows, headWidth] and [rows, 1]. */
export function forwardTile(
  queries: Tensor, // [rows, headWidth]
  blocks: readonly Block[],
): { output: Tensor; logSum: Tensor } {
  const parts = blocks.map(({ keys, values, padding, mask }) => {
    const [left, right] = padding ? [withColumns(queries, 1), withColumns(keys, padding)] : [queries, keys];
    const rawScores = tf.matMul(byOwner(left, keys), right, false, true);
    const masked = mask ? tf.add(tf.reshape(rawScores, mask.shape.with(1, -1)), mask) : rawScores;
    const scores = tf.reshape(masked, [queries.shape[0], -1]);
    const maxScore = tf.max(scores, 1, true);
    const probs = tf.softmax(scores);
    const maxProb = tf.max(probs, 1, true);
    return { maxScore, maxProb, output: sumOfRows([tf.matMul(byOwner(probs, keys), values)]) };
  });
  // A block's sum of exponentials follows from its greatest score and probability.
  const [maxScores, maxProbs] = (["maxScore", "maxProb"] as const)
    .map((name) => tf.reshape(tf.concat(parts.map((part) => part[name])), [1, parts.length, -1]));
  const rowMax = tf.max(maxScores, 1, true);
  const sums = tf.div(tf.exp(tf.sub(maxScores, rowMax)), maxProbs);
  const total = tf.sum(sums, 1, true);
  const weights = tf.split(tf.reshape(tf.div(sums, total), [-1, 1]), parts.length);
  return {
    output: sumOfRows(parts.map(({ output }, block) => tf.mul(output, weights[block]))),
    logSum: tf.reshape(tf.add(rowMax, tf.log(total)), [-1, 1]),
  };
}

/** The gradients of the queries, and of each block's keys and values in turn. */
export function backwardTile(
  queries: Tensor, // [rows, headWidth]
  blocks: readonly Block[],
  gradOutput: Tensor, // [rows, headWidth]
  logSum: Tensor, // [rows, 1]
  centre: Tensor, // [rows, 1], the mean that the softmax's gradient subtracts
): { queries: Tensor; cache: Tensor[] } {
  const shifted = withColumns(queries, logSum, 1);
  const centred = withColumns(gradOutput, centre);
  // The queries' gradient comes out transposed, and is transposed back once for all blocks of the same owners.
  const byOwners = new Map<number, Tensor>();
  // Scores lie key by key here, so that only the queries' matmul has to repack them.
  const cache = blocks.flatMap(({ keys, values, padding, mask }) => {
    const scores = tf.matMul(withColumns(keys, -1, padding ?? 0), byOwner(shifted, keys), false, true);
    const probs = tf.exp(mask ? maskedByKey(scores, mask) : scores);
    const gradValues = tf.matMul(probs, byOwner(gradOutput, keys));
    const gradScores = tf.mul(probs, tf.matMul(withColumns(values, -1), byOwner(centred, keys), false, true));
    const gradQueries = tf.matMul(keys, gradScores, true, false);
    const earlier = byOwners.get(keys.shape[1]!);
    byOwners.set(keys.shape[1]!, earlier ? tf.add(earlier, gradQueries) : gradQueries);
    return [tf.matMul(gradScores, byOwner(queries, keys)), gradValues];
  });
  return { queries: sumOfRows([...byOwners.values()].map((sum) => tf.transpose(sum, [0, 1, 3, 2]))), cache };
}

/** `scores` is [1, owners, keys, queries]. */
function maskedByKey(scores: Tensor, mask: Tensor): Tensor {
  const [groups, , tokens, keys] = mask.shape;
  const byKey = tf.reshape(tf.transpose(mask, [0, 1, 3, 2]), [groups, 1, keys, 1, tokens]);
  const byGroup = tf.reshape(scores, [groups, scores.shape[1] as number / groups, keys, -1, tokens]);
  return tf.reshape(tf.add(byGroup, byKey), scores.shape);
}

/** Appends columns to `rows`. A number becomes a constant column. */
function withColumns(rows: Tensor, ...columns: (Tensor | number)[]): Tensor {
  const filled = columns.map((column) =>
    typeof column === "number" ? tf.fill(rows.shape.with(-1, 1), column) : column
  );
  return tf.concat([rows, ...filled], -1);
}
