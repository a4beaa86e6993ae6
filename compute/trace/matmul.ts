/** Matmul nodes. Transposes are flags of the operator, never copies. */
import { elementCount } from "../shape.ts";
import { broadcastShape } from "./arithmetic.ts";
import { apply, type Node } from "./graph.ts";
import { cast, fill, isUpcast, permutationOf, transpose } from "./layout.ts";

export const MAT_MUL = "com.microsoft.FusedMatMul";

/** The sizes of a matmul of [rows, depth] and [depth, columns]. */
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
export function matMulNode(a: Node, b: Node, transA: boolean, transB: boolean): Node {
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
  // Each matmul upcasts a 16-bit weight for itself, since keeping the 32-bit copy for the next would cost memory.
  const [left, right] = [cast(a, "float32"), isUpcast(b) ? { ...b } : cast(b, "float32")];
  const whole = matMulNode(left, right, transA, transB);
  return depth === 0 || elementCount(whole.shape) === 0 ? fill(whole.shape, 0, "float32") : whole;
}
