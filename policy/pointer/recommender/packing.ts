import { range } from "../../../base/lists.ts";
import { nextPowerOfTwo } from "../../../base/math.ts";
import { bucket } from "../../nn/transformer/sizes.ts";

const SHORTEST_ROW = 32;
/** Added to a logit, it takes that entry out of a softmax. */
export const MASK_VALUE = -1e4;

/** Sequences laid end to end in rows of equal length, so that little work goes into padding. */
export interface Packing {
  readonly rows: number;
  readonly length: number;
  /** Where each sequence begins, counting through all rows. */
  readonly starts: readonly number[];
  /** 0 where a token may attend to another: itself, and earlier ones of its sequence. [rows, length, length] */
  readonly mask: Float32Array;
}

/** First fit, the longest sequences first. */
export function pack(lengths: readonly number[]): Packing {
  const longest = lengths.reduce((a, b) => Math.max(a, b), SHORTEST_ROW);
  const length = nextPowerOfTwo(longest);
  const used: number[] = [];
  const starts = lengths.map(() => 0);
  for (const index of range(lengths.length).sort((a, b) => lengths[b] - lengths[a])) {
    let row = used.findIndex((taken) => taken + lengths[index] <= length);
    if (row < 0) row = used.push(0) - 1;
    starts[index] = row * length + used[row];
    used[row] += lengths[index];
  }
  const rows = bucket(Math.max(1, used.length));
  const mask = new Float32Array(rows * length * length).fill(MASK_VALUE);
  starts.forEach((start, index) => {
    for (let at = 0; at < lengths[index]; at++) {
      const first = (start + at) * length + start % length;
      mask.fill(0, first, first + at + 1);
    }
  });
  return { rows, length, starts, mask };
}
