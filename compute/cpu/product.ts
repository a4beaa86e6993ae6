/** Matrix products. Transposes are flags of the operator, never copies. */
import { range } from "../../base/lists.ts";
import { elementCount } from "../shape.ts";
import { broadcastShape } from "./arithmetic.ts";
import { apply, type Node } from "./graph.ts";
import { cast, concat, fill, isWidened, permutationOf, reshape, sliceAlong, transpose } from "./layout.ts";

export const MAT_MUL = "com.microsoft.FusedMatMul";

const FEW_ROWS = 64;
const THIN = 64;
/** A 16-bit weight is widened about this many values at a time, which stay in the cache until they are used. */
const CACHED_VALUES = 2 ** 19;

/** The sizes of a product of [rows, depth] and [depth, columns]. */
export function sizesOf(
  { inputs, shape, attributes }: Node,
): { rows: number; depth: number; columns: number } {
  const [rows, columns] = shape.slice(-2);
  return { rows, columns, depth: inputs[0].shape.at(attributes.transA ? -2 : -1)! };
}

function lastAxesSwapped(rank: number): number[] {
  return Array.from({ length: rank }, (_, axis) => axis < rank - 2 ? axis : 2 * rank - 3 - axis);
}

export function swapLastAxes(x: Node): Node {
  return transpose(x, lastAxesSwapped(x.shape.length));
}

function isSwapped(x: Node): boolean {
  return x.op === "Transpose" && String(permutationOf(x)) === String(lastAxesSwapped(x.shape.length));
}

/** The operator itself, on exactly these operands. */
export function product(a: Node, b: Node, transA: boolean, transB: boolean): Node {
  const [rows, columns] = [a.shape.at(transA ? -1 : -2)!, b.shape.at(transB ? -2 : -1)!];
  return apply(MAT_MUL, [a, b], {
    shape: [...broadcastShape(a.shape.slice(0, -2), b.shape.slice(0, -2)), rows, columns],
    attributes: { transA: Number(transA), transB: Number(transB) },
  });
}

export function matMul(a: Node, b: Node, transA: boolean, transB: boolean): Node {
  if (isSwapped(a)) return matMul(a.inputs[0], b, !transA, transB);
  if (isSwapped(b)) return matMul(a, b.inputs[0], transA, !transB);
  const depth = a.shape.at(transA ? -2 : -1)!;
  if (depth !== b.shape.at(transB ? -1 : -2)) {
    throw new Error(`matMul: the inner lengths of [${a.shape}] and [${b.shape}] differ.`);
  }
  // Each product widens a 16-bit weight for itself, since keeping the wide copy for the next would cost memory.
  const [left, right] = [cast(a, "float32"), isWidened(b) ? { ...b } : cast(b, "float32")];
  const whole = product(left, right, transA, transB);
  if (depth === 0 || elementCount(whole.shape) === 0) return fill(whole.shape, 0, "float32");
  if (whole.shape.at(-1) === 1 && whole.shape.at(-2)! > 1) {
    // Unlike a result of one column, one of one row has the same bits on any number of threads.
    return reshape(product(transB ? right : swapLastAxes(right), left, false, !transA), whole.shape);
  }
  if (transA && !transB) return acrossRows(left, right) ?? whole;
  if (transA || elementCount(b.shape.slice(0, -2)) > 1) return whole;
  const rows = reshape(left, [elementCount(a.shape) / depth, depth]);
  return reshape(timesMatrix(rows, reshape(right, b.shape.slice(-2)), transB), whole.shape);
}

/** The transpose of `a` times `b`, if one is thin. A copy of that one's transpose costs less than to read either across. */
function acrossRows(a: Node, b: Node): Node | undefined {
  const isThin = (x: Node, other: Node): boolean => x.shape.at(-1)! <= THIN && other.shape.at(-1)! > 2 * THIN;
  if (isThin(a, b)) return product(swapLastAxes(a), b, false, false);
  return isThin(b, a) ? swapLastAxes(product(swapLastAxes(b), a, false, false)) : undefined;
}

/** With few rows, as in decoding, moving a weight through memory costs as much as the arithmetic. */
function timesMatrix(rows: Node, matrix: Node, transB: boolean): Node {
  const [outputs, inputs] = matrix.shape;
  if (!transB || rows.shape[0] > FEW_ROWS) return product(rows, matrix, false, transB);
  const parts = isWidened(matrix) ? Math.floor(outputs * inputs / CACHED_VALUES) : 1;
  const length = Math.ceil(outputs / Math.max(1, parts));
  const blocks = range(Math.ceil(outputs / length))
    .map((part) => sliceAlong(matrix, 0, part * length, Math.min(length, outputs - part * length)));
  // ONNX Runtime repacks the right operand of every product, so a large weight does better on the left.
  return rows.shape[0] >= 8 && outputs > FEW_ROWS && inputs > 256
    ? swapLastAxes(concat(blocks.map((block) => product(block, rows, false, true)), 0))
    : concat(blocks.map((block) => product(rows, block, false, true)), 1);
}
