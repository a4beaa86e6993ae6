/**
 * Makes ONNX Runtime use large values in the order that the program does, while they are still in the cache. By itself
 * it computes one output after another, and keeps whatever they share until the last. It starts from the operators that
 * nothing reads, last first, so such an operator, one that does no work, marks a place in the order.
 */
import { elementCount } from "../shape.ts";
import { apply, neededBy, type Node } from "../trace/graph.ts";

/** Smaller values are not worth a mark. */
const MIN_VALUES = 2 ** 16;

/** These only copy, which is best done just before the copy is used. */
const COPIES = new Set(["Cast", "Expand", "Reshape", "Slice", "Transpose"]);

/** The nodes that `outputs` need, each after its inputs, and then the marks. */
export function withOrderHints(outputs: readonly Node[]): Node[] {
  const nodes = neededBy(outputs);
  const isLarge = ({ inputs, shape }: Node): boolean =>
    inputs.length > 0 && elementCount(shape) >= MIN_VALUES;
  const readers = nodes.filter(({ op, inputs }) => !COPIES.has(op) && inputs.some(isLarge));
  const marks = readers
    .sort((a, b) => b.turn! - a.turn!)
    .filter((node, index, later) => index === 0 || !reads(later[index - 1], node))
    .map((node) => apply("Size", [node], { shape: [], type: "int64" }));
  return [...nodes, ...marks];
}

function reads(reader: Node, node: Node): boolean {
  return reader.inputs.some((input) => input === node || (COPIES.has(input.op) && reads(input, node)));
}
