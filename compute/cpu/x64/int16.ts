/**
 * Operands of matmuls in 16-bit integers, for processors without bfloat16. Each row of the left and each column of the
 * right is scaled to one Euclidean length, so that no sum of products can overflow 32 bits. Two numbers share a word, and
 * the first half of the depth pairs with the second.
 */
import { assign } from "./assign.ts";
import type { Emitter } from "./emitter.ts";
import { type Operand, spansOf } from "./operand.ts";
import { acrossLanes, add, div, fma, int16Pair, mul, sqrt, type Tree } from "./tree.ts";

/** A little under 2 ** 15, since rounding can lengthen a vector. */
const LENGTH = 32_000;
/** More than all the squares that are flushed to zero. It also keeps a row of zeros from dividing by zero. */
const LEAST_SQUARES = 1e-30;
/** Rows are rounded 8 values at a time on every instruction set. */
const LANES = 8;
const ROWS_PER_TASK = 48;

/** A row's words are followed by this many copies of its scale. */
export const SCALE_WORDS = LANES;

const scaleOf = (squares: Tree): Tree => div(sqrt(add(squares, LEAST_SQUARES)), LENGTH);

/** Rounds [rows, depth] to [rows, depth / 2 + SCALE_WORDS]. The depth is a multiple of 16. */
export function toInt16(emitter: Emitter, [source]: Operand[], [target]: Operand[]): void {
  const [rows, depth] = source.shape;
  emitter.parallelFor([[rows, ROWS_PER_TASK]], { sums: [1, LANES] }, ([down], { sums }) => {
    emitter.loop([down.length, 1], (row) => {
      const [values, rounded] = [source, target].map((all) =>
        all.rows(down).rows(row).reshaped(all.shape[1] / LANES, LANES)
      );
      const [words, scale] = spansOf(rounded.shape[0], depth / 2 / LANES).map((span) => rounded.rows(span));
      assign(emitter, [sums, 0]);
      assign(emitter, [sums, fma(values, values, sums)]);
      assign(emitter, [scale, scaleOf(acrossLanes(add, sums))]);
      roundPairs(emitter, words, values, scale, sums);
    });
  });
}

/** Rounds `values` [depth, columns] into `words` [depth / 2, columns]. The first row of `scales` gets their scales. */
export function columnsToInt16(emitter: Emitter, words: Operand, values: Operand, scales: Operand): void {
  const [scale, spare] = spansOf(2, 1).map((row) => scales.rows(row));
  assign(emitter, [scale, 0]);
  assign(emitter, [scale, fma(values, values, scale)]);
  assign(emitter, [scale, scaleOf(scale)]);
  roundPairs(emitter, words, values, scale, spare);
}

function roundPairs(
  emitter: Emitter,
  words: Operand,
  values: Operand,
  scale: Operand,
  inverse: Operand,
): void {
  const [low, high] = spansOf(values.shape[0], words.shape[0]).map((half) => mul(values.rows(half), inverse));
  assign(emitter, [inverse, div(1, scale)]);
  assign(emitter, [words, int16Pair(low, high)]);
}
