/** Forms of a matmul that ONNX Runtime computes faster, or with the same bits on any number of threads. */
import { range } from "../../base/lists.ts";
import { elementCount } from "../shape.ts";
import type { Node } from "../trace/graph.ts";
import { concat, isUpcast, reshape, sliceAlong } from "../trace/layout.ts";
import { MAT_MUL, matMulNode, sizesOf, swapLastAxes } from "../trace/matmul.ts";

const FEW_ROWS = 64;
const THIN = 64;
/** A 16-bit weight is upcast about this many values at a time, which stay in the cache until they are used. */
const CACHED_VALUES = 2 ** 19;

export function tunedMatMul(whole: Node): Node {
  if (whole.op !== MAT_MUL) return whole;
  const [left, right] = whole.inputs;
  const [transA, transB] = [whole.attributes.transA, whole.attributes.transB].map(Boolean);
  const { depth } = sizesOf(whole);
  if (whole.shape.at(-1) === 1 && whole.shape.at(-2)! > 1) {
    // Unlike a result of one column, one of one row has the same bits on any number of threads.
    return reshape(matMulNode(transB ? right : swapLastAxes(right), left, false, !transA), whole.shape);
  }
  if (transA && !transB) return acrossRows(left, right) ?? whole;
  if (transA || elementCount(right.shape.slice(0, -2)) > 1) return whole;
  const rows = reshape(left, [elementCount(left.shape) / depth, depth]);
  return reshape(timesMatrix(rows, reshape(right, right.shape.slice(-2)), transB), whole.shape);
}

/** The transpose of `a` times `b`, if one is thin. Transposing the thin one costs less than strided reads. */
function acrossRows(a: Node, b: Node): Node | undefined {
  const isThin = (x: Node, other: Node): boolean => x.shape.at(-1)! <= THIN && other.shape.at(-1)! > 2 * THIN;
  if (isThin(a, b)) return matMulNode(swapLastAxes(a), b, false, false);
  return isThin(b, a) ? swapLastAxes(matMulNode(swapLastAxes(b), a, false, false)) : undefined;
}

/** With few rows, as in decoding, moving a weight through memory costs as much as the arithmetic. */
function timesMatrix(rows: Node, matrix: Node, transB: boolean): Node {
  const [outputs, inputs] = matrix.shape;
  if (!transB || rows.shape[0] > FEW_ROWS) return matMulNode(rows, matrix, false, transB);
  const parts = isUpcast(matrix) ? Math.floor(outputs * inputs / CACHED_VALUES) : 1;
  const length = Math.ceil(outputs / Math.max(1, parts));
  const blocks = range(Math.ceil(outputs / length))
    .map((part) => sliceAlong(matrix, 0, part * length, Math.min(length, outputs - part * length)));
  // ONNX Runtime repacks the right operand of every matmul, so a large weight does better on the left.
  return rows.shape[0] >= 8 && outputs > FEW_ROWS && inputs > 256
    ? swapLastAxes(concat(blocks.map((block) => matMulNode(block, rows, false, true)), 0))
    : concat(blocks.map((block) => matMulNode(rows, block, false, true)), 1);
}
