/** The kernel of a matmul with a weight, and of a sum that begins with one. A 16-bit weight is read as it is. */
import { assign } from "./assign.ts";
import { copy } from "./copy.ts";
import { dotProducts } from "./dot_products.ts";
import type { Emitter } from "./emitter.ts";
import { columnsToInt16, SCALE_WORDS } from "./int16.ts";
import { multiply } from "./microkernel.ts";
import { first, type Operand, type Span, spansOf } from "./operand.ts";
import { add, bfloat16Pair, gelu, mul } from "./tree.ts";

export interface MatmulTerm {
  readonly transA: boolean;
  readonly transB: boolean;
  /** Default: in 32 bits, on packed panels. In 16 bits, the left operand comes from `toBfloat16` or `toInt16`. */
  readonly method?: "dotProducts" | "bfloat16" | "int16";
  /** Whether the processor has `vpdpwssd`, which adds two products of integers to a sum. */
  readonly vnni?: boolean;
}

/** A matmul consumes two inputs; an addend or a bias row consumes one. A factor and GELU apply to the sum so far. */
export type Term = MatmulTerm | "addend" | "bias" | "gelu" | number;

/** A deeper matmul is split into equal blocks. */
export const MAX_DEPTH = 640;
const MIN_ROWS = 48;
const TASKS_PER_THREAD = 3;
const DOT_PRODUCT_COLUMNS = 32;

/** Each task packs a panel of the right operand into scratch space, which stays in the cache for all rows of the left. */
export function sumOfMatmuls(
  emitter: Emitter,
  inputs: Operand[],
  [result]: Operand[],
  terms: readonly Term[],
): void {
  const [rows, columns] = result.shape;
  const { threads } = emitter;
  const methods = terms.flatMap((term) => typeof term === "object" && term.method || []);
  const panel = methods.includes("dotProducts") ? DOT_PRODUCT_COLUMNS : emitter.panel;
  const wanted = threads === 1 ? 1 : Math.ceil(TASKS_PER_THREAD * threads / Math.ceil(columns / panel));
  const height = MIN_ROWS * Math.ceil(rows / wanted / MIN_ROWS);
  const rounds = methods.some((method) => method !== "dotProducts");
  const buffers = {
    packed: [MAX_DEPTH * panel],
    pairs: [rounds ? MAX_DEPTH * panel : 0],
    scales: [2, panel],
  };

  emitter.parallelFor([[rows, height], [columns, panel]], buffers, ([down, across], scratch) => {
    const part = result.rows(down).columns(across);
    const unread = [...inputs];
    const next = (isTransposed = false): Operand =>
      isTransposed ? unread.shift()!.transposed : unread.shift()!;
    terms.forEach((term, index) => {
      if (term === "addend") return assign(emitter, [part, add(part, next().rows(down).columns(across))]);
      if (term === "bias") return assign(emitter, [part, add(part, next().columns(across))]);
      if (typeof term === "number") return assign(emitter, [part, mul(part, term)]);
      if (term === "gelu") return assign(emitter, [part, gelu(part)]);
      const [left, right] = [next(term.transA).rows(down), next(term.transB).columns(across)];
      if (term.method === "dotProducts") {
        return dotProducts(emitter, part, left, right.transposed, index === 0 ? "set" : "add");
      }
      if (term.method === "int16") {
        return multiplyIntegers(emitter, [part, left, right], index === 0, term, scratch);
      }
      for (const span of blocksOf(left.shape[1], MAX_DEPTH)) {
        const packed = matrixIn(scratch.packed, span.length, across.length);
        if (term.method === "bfloat16") packPairs(emitter, packed, halvesOf(right, span), scratch.pairs);
        else copy(emitter, packed, right.rows(span));
        const mode = index === 0 && span.start === 0 ? "set" : "add";
        multiply(emitter, part, left.columns(span), packed, mode, term.method);
      }
    });
  });
}

/** Equal spans of at most `most`. */
function blocksOf(depth: number, most: number): Span[] {
  return spansOf(depth, 8 * Math.ceil(depth / Math.ceil(depth / most) / 8));
}

/** Each block of `right` is copied in 32 bits, since its columns' scales need a pass of their own. */
function multiplyIntegers(
  emitter: Emitter,
  [result, left, right]: Operand[],
  isFirst: boolean,
  { vnni }: MatmulTerm,
  scratch: Record<"packed" | "pairs" | "scales", Operand>,
): void {
  const [words, columns] = [left.shape[1] - SCALE_WORDS, result.shape[1]];
  const byRow = left.columns({ start: words, length: 1 });
  const byColumn = scratch.scales.columns(first(columns));
  const arithmetic = vnni ? "int16Vnni" : "int16";
  for (const span of blocksOf(words, MAX_DEPTH / 2)) {
    const values = matrixIn(scratch.packed, 2 * span.length, columns);
    const pairs = matrixIn(scratch.pairs, span.length, columns);
    const halves = halvesOf(values, first(span.length));
    halvesOf(right, span).forEach((half, index) => copy(emitter, halves[index], half));
    columnsToInt16(emitter, pairs, values, byColumn);
    const mode = isFirst && span.start === 0 ? "set" : "add";
    multiply(emitter, result, left.columns(span), pairs, mode, arithmetic, [byRow, byColumn]);
  }
}

/**
 * Rounds [rows, depth] to bfloat16, two numbers to a word: [rows, depth / 2]. Both operands of a matmul pair the first
 * half of the depth with the second, which takes no shuffles.
 */
export function toBfloat16(emitter: Emitter, [source]: Operand[], [target]: Operand[]): void {
  emitter.parallelFor([[source.shape[0], MIN_ROWS]], {}, ([rows]) => {
    const [low, high] = halvesOf(source.rows(rows).transposed, first(target.shape[1]));
    assign(emitter, [target.rows(rows), bfloat16Pair(low.transposed, high.transposed)]);
  });
}

export function halvesOf(matrix: Operand, { start, length }: Span): Operand[] {
  return [start, start + matrix.shape[0] / 2].map((start) => matrix.rows({ start, length }));
}

function packPairs(emitter: Emitter, packed: Operand, [low, high]: Operand[], scratch: Operand): void {
  if (low.strides[1] === low.bytes) return assign(emitter, [packed, bfloat16Pair(low, high)]);
  const pairs = matrixIn(scratch, packed.shape[1], packed.shape[0]);
  assign(emitter, [pairs, bfloat16Pair(low.transposed, high.transposed)]);
  copy(emitter, packed, pairs.transposed);
}

export function matrixIn(scratch: Operand, rows: number, columns: number): Operand {
  return scratch.rows(first(rows * columns)).reshaped(rows, columns);
}
