import type { Shape } from "../backend.ts";
import { elementCount } from "../shape.ts";

/** Element types, with ONNX's number for each. */
export const ELEMENT_TYPES = {
  float32: 1,
  int32: 6,
  int64: 7,
  bool: 9,
  float16: 10,
  float64: 11,
  bfloat16: 16,
} as const;
export type ElementType = keyof typeof ELEMENT_TYPES;

/** Whether a type is for storage only. Programs see such values as 32-bit floats. */
export function is16Bits(type: ElementType): boolean {
  return type === "float16" || type === "bfloat16";
}

export type Attributes = Readonly<Record<string, number | string | readonly number[]>>;

/** A value in a traced program: an ONNX operator applied to earlier values, an `Input` or a `Constant`. */
export interface Node {
  readonly op: string;
  readonly inputs: readonly Node[];
  readonly shape: Shape;
  readonly type: ElementType;
  readonly attributes: Attributes;
  /** A constant's values. */
  readonly values?: ArrayLike<number>;
  /** Rises in the order in which the program applied its operators. */
  readonly traceIndex?: number;
  /** A call's first output is this node, and each later one is an `Output` node. */
  readonly customCall?: CustomCall;
}

/** An operator whose code the back end generates. */
export interface CustomCall {
  readonly kernel: { readonly name: string };
  /** Plain JSON. */
  readonly settings: unknown;
  readonly inputs: readonly Shape[];
  readonly outputs: readonly Shape[];
  /** About how many multiplications it takes. */
  readonly work: number;
}

export interface Graph {
  readonly inputs: readonly Node[];
  readonly outputs: readonly Node[];
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((length, axis) => length === b[axis]);
}

export function input(name: string, shape: Shape, type: ElementType): Node {
  return { op: "Input", inputs: [], shape, type, attributes: { name } };
}

/** An omitted optional input. */
export const absent: Node = { op: "Absent", inputs: [], shape: [], type: "float32", attributes: {} };

export function constant(values: ArrayLike<number>, shape: Shape, type: ElementType): Node {
  return { op: "Constant", inputs: [], shape, type, attributes: {}, values };
}

export function scalar(value: number, type: ElementType = "float32"): Node {
  return constant([value], [], type);
}

/** A list of axes or lengths, which ONNX passes as a tensor. */
export function integers(values: readonly number[]): Node {
  return constant(values, [values.length], "int64");
}

let tracedOperators = 0;

/** Applies an operator. The result has the first input's shape and type unless `result` says otherwise. */
export function apply(
  op: string,
  inputs: readonly Node[],
  result: { shape?: Shape; type?: ElementType; attributes?: Attributes } = {},
): Node {
  const { shape = inputs[0].shape, type = inputs[0].type, attributes = {} } = result;
  if (elementCount(shape) === 0) return constant([], shape, type);
  return { op, inputs, shape, type, attributes, traceIndex: tracedOperators++ };
}

/** The number that fills `node`, if it is known while tracing. */
export function uniformValue(node: Node): number | undefined {
  if (node.op === "Expand") return uniformValue(node.inputs[0]);
  return node.values?.length === 1 ? node.values[0] : undefined;
}

/** The nodes that `outputs` need, each after its inputs. */
export function topologicalOrder(outputs: readonly Node[]): Node[] {
  const ordered = new Set<Node>();
  const pending = outputs.toReversed();
  while (pending.length > 0) {
    const missing = pending.at(-1)!.inputs.find((node) => !ordered.has(node));
    if (missing) pending.push(missing);
    else ordered.add(pending.pop()!);
  }
  return [...ordered];
}

/** Rebuilds the operators under `outputs`, inputs first. `replace` gets each with its new inputs, and the original. */
export function rewrite(outputs: readonly Node[], replace: (node: Node, original: Node) => Node): Node[] {
  const rebuilt = new Map<Node, Node>();
  for (const node of topologicalOrder(outputs)) {
    const inputs = node.inputs.map((input) => rebuilt.get(input)!);
    rebuilt.set(
      node,
      inputs.length === 0 ? node : { ...replace({ ...node, inputs }, node), traceIndex: node.traceIndex },
    );
  }
  return outputs.map((output) => rebuilt.get(output)!);
}
