/** Nodes that compute element by element. */
import type { Shape } from "../backend.ts";
import { tf } from "../tfjs.ts";
import { apply, type ElementType, type Node, scalar, uniformValue } from "./graph.ts";
import { boolAsInt, cast, expand, fill, unexpanded } from "./layout.ts";

export function broadcastShape(...shapes: Shape[]): Shape {
  return shapes.reduce((a, b) => tf.backend_util.assertAndGetBroadcastShape([...a], [...b]));
}

/** Applies `op` to the operands before they are broadcast, and broadcasts only the result. */
export function elementwise(op: string, operands: readonly Node[], type?: ElementType): Node {
  const compact = operands.map(unexpanded);
  const result = apply(op, compact, { shape: broadcastShape(...compact.map(({ shape }) => shape)), type });
  return expand(result, broadcastShape(...operands.map(({ shape }) => shape)));
}

/** An operator that skips its neutral element and folds constants; gradients are full of both. */
function binary(
  op: string,
  fold: (a: number, b: number) => number,
  neutral: { left?: number; right: number },
): (a: Node, b: Node) => Node {
  return (a, b) => {
    const shape = broadcastShape(a.shape, b.shape);
    const [left, right] = [uniformValue(a), uniformValue(b)];
    if (right === neutral.right) return expand(a, shape);
    if (left === undefined) return elementwise(op, [a, b]);
    if (left === neutral.left) return expand(b, shape);
    if (right === undefined || a.type !== "float32") return elementwise(op, [a, b]);
    return fill(shape, Math.fround(fold(left, right)), a.type);
  };
}

export const add = binary("Add", (a, b) => a + b, { left: 0, right: 0 });
export const subtract = binary("Sub", (a, b) => a - b, { right: 0 });
export const multiply = binary("Mul", (a, b) => a * b, { left: 1, right: 1 });
export const divide = binary("Div", (a, b) => a / b, { right: 1 });

export function compare(op: string, a: Node, b: Node): Node {
  return elementwise(op, [boolAsInt(a), boolAsInt(b)], "bool");
}

export function select(condition: Node, a: Node, b: Node): Node {
  if (a.type === "bool") return cast(select(condition, cast(a, "int32"), cast(b, "int32")), "bool");
  return elementwise("Where", [condition, a, b], a.type);
}

/**
 * Computes in 64 bits. ONNX Runtime's 32-bit logarithm rounds differently at the ends of each thread's share, which
 * would make results depend on the number of threads.
 */
export function inFloat64(x: Node, compute: (wide: Node) => Node): Node {
  return cast(compute(cast(x, "float64")), "float32");
}

export function log1p(x: Node): Node {
  return inFloat64(x, (wide) => elementwise("Log", [add(wide, scalar(1, "float64"))]));
}

/** In a form that cannot overflow. */
export function softplus(x: Node, log1p: (x: Node) => Node): Node {
  const decay = elementwise("Exp", [multiply(elementwise("Abs", [x]), scalar(-1))]);
  return add(elementwise("Relu", [x]), log1p(decay));
}

export function rsqrt(x: Node): Node {
  return divide(scalar(1), elementwise("Sqrt", [x]));
}

export function power(base: Node, exponent: Node): Node {
  const shape = broadcastShape(base.shape, exponent.shape);
  switch (uniformValue(exponent)) {
    case 1:
      return expand(base, shape);
    case 2:
      return expand(multiply(base, base), shape);
    default:
      return elementwise("Pow", [base, exponent]);
  }
}
