/** The kernel of a matmul with a weight, and of a sum that begins with one. A 16-bit weight is read as it is. */
import { assign } from "./assign.ts";
import { copy } from "./copy.ts";
import type { Emitter } from "./emitter.ts";
import { add, gelu } from "./formula.ts";
import { multiply } from "./microkernel.ts";
import { first, spansOf, type View } from "./view.ts";

/** A matmul takes two of the inputs, an addend one, and a bias one of a single row. GELU acts on the sum so far. */
export type Term = { readonly transA: boolean; readonly transB: boolean } | "addend" | "bias" | "gelu";

/** A longer sum is taken in equal parts. */
export const MAX_DEPTH = 640;
const MIN_ROWS = 48;
const TASKS_PER_THREAD = 3;

/** Each task copies a panel of the right operand into scratch space, which stays in the cache for all rows of the left. */
export function sumOfMatmuls(
  emitter: Emitter,
  inputs: View[],
  [result]: View[],
  terms: readonly Term[],
): void {
  const [rows, columns] = result.shape;
  const { panel, threads } = emitter;
  const wanted = threads === 1 ? 1 : Math.ceil(TASKS_PER_THREAD * threads / Math.ceil(columns / panel));
  const height = MIN_ROWS * Math.ceil(rows / wanted / MIN_ROWS);
  const scratch = { scratch: [MAX_DEPTH * panel] };

  emitter.parallelFor([[rows, height], [columns, panel]], scratch, ([down, across], { scratch }) => {
    const part = result.rows(down).columns(across);
    const unread = [...inputs];
    const next = (isTransposed = false): View => isTransposed ? unread.shift()!.transposed : unread.shift()!;
    terms.forEach((term, index) => {
      if (term === "addend") return assign(emitter, [part, add(part, next().rows(down).columns(across))]);
      if (term === "bias") return assign(emitter, [part, add(part, next().columns(across))]);
      if (term === "gelu") return assign(emitter, [part, gelu(part)]);
      const [left, right] = [next(term.transA).rows(down), next(term.transB).columns(across)];
      const depth = left.shape[1];
      for (const span of spansOf(depth, 8 * Math.ceil(depth / Math.ceil(depth / MAX_DEPTH) / 8))) {
        const packed = scratch.rows(first(span.length * across.length)).reshaped(span.length, across.length);
        copy(emitter, packed, right.rows(span));
        multiply(emitter, part, left.columns(span), packed, index === 0 && span.start === 0 ? "set" : "add");
      }
    });
  });
}
