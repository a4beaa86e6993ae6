/** Which matmuls get a generated kernel, and of which method. `undefined` leaves one to ONNX Runtime. */
import type { WeightMatmulSettings } from "../../fused.ts";
import type { LinearOptions } from "../../inference.ts";
import { elementCount } from "../../shape.ts";
import type { tf } from "../../tfjs.ts";
import type { Node } from "../../trace/graph.ts";
import { isUpcast, pad, reshape, sliceAlong } from "../../trace/layout.ts";
import { swapLastAxes } from "../../trace/matmul.ts";
import { SCALE_WORDS, toInt16 } from "./int16.ts";
import { int8Linear } from "./int8.ts";
import { generate } from "./kernel.ts";
import { type MatmulTerm, sumOfMatmuls, type Term, toBfloat16 } from "./matmul.ts";
import { hasVnni, precisionOn, type Target } from "./processor.ts";

/** The longest vector. A row of any result is a multiple of it. */
export const VECTOR = 16;
/** A tile's rows must lie within an instruction's 32-bit displacement. */
const LONGEST_ROW = 2 ** 24;
/** Below these, generating code would take longer than it saves. */
const LARGE_WEIGHT = { values: 2 ** 16, side: 65 };
const NARROWEST_ADAPTER = 128;
/** With fewer rows, packing a weight costs more than it saves. */
const FEW_ROWS = 32;
/** With fewer rows than this, dot products are faster than packing. */
const DOT_PRODUCT_ROWS = 48;
const THIN = 32;

function isLarge(...sides: number[]): boolean {
  return Math.min(...sides) >= LARGE_WEIGHT.side && Math.max(...sides) <= LONGEST_ROW &&
    elementCount(sides) >= LARGE_WEIGHT.values;
}

function isThin(...sides: number[]): boolean {
  const [short, long] = [Math.min(...sides), Math.max(...sides)];
  return short >= 8 && short <= THIN && long >= 8 * short && long <= LONGEST_ROW;
}

function sizesOf(left: Node, right: Node, { transA, transB }: MatmulTerm): number[] {
  return [...transA ? left.shape.toReversed() : left.shape, right.shape[transB ? 0 : 1]];
}

/** The terms in `after` follow the matmul, and consume `inputs`. */
function generated(left: Node, right: Node, term: MatmulTerm, after: Term[] = [], inputs: Node[] = []): Node {
  const [rows, depth, columns] = sizesOf(left, right, term);
  const rounded = (kernel: typeof toInt16, words: number): Node =>
    generate(kernel, [left], { outputs: [[rows, words]], settings: undefined, work: rows * depth })[0];
  const words = term.method === "bfloat16"
    ? rounded(toBfloat16, depth / 2)
    : term.method === "int16"
    ? rounded(toInt16, depth / 2 + SCALE_WORDS)
    : left;
  return generate(sumOfMatmuls, [words, isUpcast(right) ? right.inputs[0] : right, ...inputs], {
    outputs: [[rows, columns]],
    settings: [term, ...after],
    work: rows * depth * columns,
  })[0];
}

/** Any matmul of two matrices, in 32 bits. */
function matmul(left: Node, right: Node, transA: boolean, transB: boolean): Node | undefined {
  const [rows, depth, columns] = sizesOf(left, right, { transA, transB });
  if (transA) {
    // Only a thin left operand can be read across at speed.
    if (transB || !isThin(rows, columns)) return undefined;
    const swapped = rows > THIN ? matmul(right, left, true, false) : undefined;
    if (rows > THIN) return swapped && swapLastAxes(swapped);
  } else if (!isLarge(depth, columns) && !isThin(depth, columns)) return undefined;
  if (columns % VECTOR !== 0 || (transB && depth % 4 !== 0)) return undefined;
  // For so few rows ONNX Runtime is faster, since it need not pack an operand that is in 32 bits.
  const hasFewRows = rows === 1 || (transB && rows < FEW_ROWS && depth * columns >= LARGE_WEIGHT.values);
  return hasFewRows && !isUpcast(right) ? undefined : generated(left, right, { transA, transB });
}

export function batchMatmul(
  [a, b]: Node[],
  { transposeA, transposeB }: tf.BatchMatMulAttrs,
): Node | undefined {
  const isMatrix = ({ shape }: Node): boolean => elementCount(shape.slice(0, -2)) === 1;
  const asMatrix = (x: Node): Node => reshape(x, [elementCount(x.shape.slice(0, -1)), x.shape.at(-1)!]);
  const isPlain = [a, b].every(({ type, shape }) => type === "float32" && elementCount(shape) > 0) &&
    isMatrix(b) && (!transposeA || isMatrix(a)) && a.shape.length >= b.shape.length &&
    a.shape.at(transposeA ? -2 : -1) === b.shape.at(transposeB ? -1 : -2);
  const result = isPlain ? matmul(asMatrix(a), asMatrix(b), transposeA, transposeB) : undefined;
  return result &&
    reshape(result, [...a.shape.slice(0, -2), a.shape.at(transposeA ? -1 : -2)!, result.shape[1]]);
}

/** A matmul with a language model's weight, or with `transA` the one that gives that weight's gradient. */
export function weightMatmul(
  [left, right]: Node[],
  { transA, transB, isAdapter }: WeightMatmulSettings,
  { kernels, precision }: Target,
): Node | undefined {
  const [rows, depth, columns] = sizesOf(left, right, { transA, transB });
  const sides = [transA ? rows : depth, columns];
  if (isAdapter) {
    return Math.max(...sides) < NARROWEST_ADAPTER ? undefined : adapterMatmul(left, right, transA, transB);
  }
  if (!isLarge(...sides) || columns % VECTOR !== 0 || depth % 8 !== 0) return undefined;
  if (transB && rows < DOT_PRODUCT_ROWS) {
    return generated(left, right, { transA, transB, method: "dotProducts" });
  }
  const method = precisionOn(kernels, precision) === "bfloat16" ? "bfloat16" : "int16";
  if (precision !== "bfloat16" || (method === "int16" && depth % VECTOR !== 0)) return undefined;
  const term = { transA: false, transB, method, vnni: hasVnni(kernels) } as const;
  return generated(transA ? swapLastAxes(left) : left, right, term);
}

/** In 32 bits. Zeros fill the rank up to what the microkernels take. */
function adapterMatmul(left: Node, right: Node, transA: boolean, transB: boolean): Node {
  const [rows, depth, columns] = sizesOf(left, right, { transA, transB });
  if (transA && rows > columns) return swapLastAxes(adapterMatmul(right, left, true, false));
  const [deeper, wider] = [[0, transB ? -depth & 7 : 0], [0, -columns & VECTOR - 1]];
  const padded = [pad(left, [[0, 0], deeper], 0), pad(right, transB ? [wider, deeper] : [deeper, wider], 0)];
  const method = transB && rows < DOT_PRODUCT_ROWS ? "dotProducts" : undefined;
  return sliceAlong(generated(padded[0], padded[1], { transA, transB, method }), 1, 0, columns);
}

/** An encoder's layer. The number of rows is ignored, so that a row's bits do not depend on its batch. */
export function linear(
  [rows, weight, bias]: Node[],
  { activation, precision: wanted }: LinearOptions,
  { kernels }: Target,
): Node | undefined {
  const [depth, columns] = weight.shape;
  if (columns % VECTOR !== 0 || !(isLarge(depth, columns) || isThin(depth, columns))) return undefined;
  const precision = precisionOn(kernels, wanted);
  const method = precision === "bfloat16" && depth % 8 === 0 ? precision : undefined;
  const after: Term[] = activation ? ["bias", activation] : ["bias"];
  const biasRow = reshape(bias, [1, columns]);
  return generated(rows, weight, { transA: false, transB: false, method }, after, [biasRow]);
}

/** The same with a weight from `toInt8`. */
export function quantizedLinear(
  [rows, weight, scales, bias]: Node[],
  { activation }: LinearOptions,
  { kernels }: Target,
): Node {
  const [[count, depth], [columns]] = [rows.shape, bias.shape];
  return generate(int8Linear, [rows, weight, scales, reshape(bias, [1, columns])], {
    outputs: [[count, columns]],
    settings: { activation, vnni: hasVnni(kernels) },
    work: count * depth * columns,
  })[0];
}
