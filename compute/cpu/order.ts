/**
 * Makes ONNX Runtime consume large values in the program's order, while they are still in the cache. By default it
 * computes one output after another, and keeps what they share until the end. It schedules from the operators that
 * nothing reads, last first, so we add unread `Size` operators, which cost nothing, to mark the order.
 */
import { elementCount } from "../shape.ts";
import { apply, type Node, topologicalOrder } from "../trace/graph.ts";

/** Smaller values are not worth a mark. */
const MIN_VALUES = 2 ** 16;

/** These only copy, which is best done just before the copy is used. */
const COPIES = new Set(["Cast", "Expand", "Reshape", "Slice", "Transpose"]);

/** The nodes that `outputs` need, each after its inputs, and then the marks. */
export function withOrderHints(outputs: readonly Node[]): Node[] {
  const nodes = topologicalOrder(outputs);
  const isLarge = ({ inputs, shape }: Node): boolean =>
    inputs.length > 0 && elementCount(shape) >= MIN_VALUES;
  const readers = nodes.filter(({ op, inputs }) => !COPIES.has(op) && inputs.some(isLarge));
  const marks = readers
    .sort((a, b) => b.traceIndex! - a.traceIndex!)
    .filter((node, index, later) => index === 0 || !reads(later[index - 1], node))
    .map((node) => apply("Size", [node], { shape: [], type: "int64" }));
  return [...nodes, ...marks];
}

function reads(reader: Node, node: Node): boolean {
  return reader.inputs.some((input) => input === node || (COPIES.has(input.op) && reads(input, node)));
}
