/** Nodes that move values without changing them. Each builder leaves out whatever work it can. */
import type { Shape } from "../backend.ts";
import { elementCount } from "../shape.ts";
import {
  apply,
  constant,
  ELEMENT_TYPES,
  type ElementType,
  integers,
  is16Bits,
  type Node,
  sameShape,
  scalar,
  uniformValue,
} from "./graph.ts";

export function fill(shape: Shape, value: number, type: ElementType): Node {
  return expand(scalar(value, type), shape);
}

export function expand(x: Node, shape: Shape): Node {
  if (elementCount(x.shape) === elementCount(shape)) return reshape(x, shape);
  return apply("Expand", [unexpanded(x), integers(shape)], { shape });
}

/** The values that `x` repeats, for operators that broadcast by themselves. */
export function unexpanded(x: Node): Node {
  return x.op === "Expand" ? x.inputs[0] : x;
}

export function cast(x: Node, type: ElementType): Node {
  if (x.type === type) return x;
  if (x.op === "Expand") return expand(cast(x.inputs[0], type), x.shape);
  if (x.values && type === "float32") return constant(Float32Array.from(x.values), x.shape, type);
  return apply("Cast", [x], { type, attributes: { to: ELEMENT_TYPES[type] } });
}

export function boolAsInt(x: Node): Node {
  return x.type === "bool" ? cast(x, "int32") : x;
}

export function isUpcast(x: Node): boolean {
  return x.op === "Cast" && is16Bits(x.inputs[0].type);
}

/** Applies `pick` before an upcast from 16 bits, so that a few rows do not cost a whole matrix. */
function beforeUpcast(x: Node, pick: (source: Node) => Node): Node {
  return isUpcast(x) ? cast(pick(x.inputs[0]), x.type) : pick(x);
}

export function reshape(x: Node, shape: Shape): Node {
  if (sameShape(x.shape, shape)) return x;
  if (x.op === "Reshape") return reshape(x.inputs[0], shape);
  if (x.values) return constant(x.values, shape, x.type);
  const value = uniformValue(x);
  if (value !== undefined) return fill(shape, value, x.type);
  return beforeUpcast(x, (source) => apply("Reshape", [source, integers(shape)], { shape }));
}

export function transpose(x: Node, perm: readonly number[]): Node {
  if (x.op === "Transpose") return transpose(x.inputs[0], perm.map((axis) => permutationOf(x)[axis]));
  const shape = perm.map((axis) => x.shape[axis]);
  const moved = perm.filter((axis) => x.shape[axis] > 1);
  const keepsOrder = moved.every((axis, place) => place === 0 || moved[place - 1] < axis);
  if (keepsOrder || uniformValue(x) !== undefined) return reshape(x, shape);
  return apply("Transpose", [x], { shape, attributes: { perm } });
}

export function permutationOf(transposed: Node): readonly number[] {
  return transposed.attributes.perm as readonly number[];
}

export function slice(x: Node, begin: readonly number[], shape: Shape): Node {
  if (sameShape(x.shape, shape)) return x;
  const value = uniformValue(x);
  if (value !== undefined) return fill(shape, value, x.type);
  const end = begin.map((start, axis) => start + shape[axis]);
  return beforeUpcast(x, (source) => apply("Slice", [source, integers(begin), integers(end)], { shape }));
}

export function sliceAlong(x: Node, axis: number, start: number, length: number): Node {
  return slice(x, x.shape.map(() => 0).with(axis, start), x.shape.with(axis, length));
}

export function concat(parts: readonly Node[], axis: number): Node {
  const filled = parts.filter((part) => part.shape[axis] > 0);
  if (filled.length <= 1) return filled[0] ?? parts[0];
  const length = filled.reduce((total, part) => total + part.shape[axis], 0);
  return apply("Concat", filled, { shape: filled[0].shape.with(axis, length), attributes: { axis } });
}

export function pad(x: Node, paddings: readonly (readonly number[])[], value: number): Node {
  return paddings.reduce((padded, [before, after], axis) => {
    const margin = (length: number): Node => fill(padded.shape.with(axis, length), value, x.type);
    return concat([margin(before), padded, margin(after)], axis);
  }, x);
}

export function tile(x: Node, repeats: readonly number[]): Node {
  const shape = x.shape.map((length, axis) => length * repeats[axis]);
  if (x.shape.every((length, axis) => length === 1 || repeats[axis] === 1)) return expand(x, shape);
  return apply("Tile", [x, integers(repeats)], { shape });
}

export function gather(x: Node, indices: Node, axis: number): Node {
  const shape = x.shape.toSpliced(axis, 1, ...indices.shape);
  return beforeUpcast(x, (source) => apply("Gather", [source, indices], { shape, attributes: { axis } }));
}
