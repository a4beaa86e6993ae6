/** Moves additions into the kernel of a product, where the result is still in the cache. No bit changes. */
import { elementCount } from "../../shape.ts";
import { neededBy, type Node } from "../graph.ts";
import { reshape } from "../layout.ts";
import { generate } from "./kernel.ts";
import { MOST_DEPTH, sumOfProducts, type Term } from "./product.ts";

interface Sum {
  readonly shape: Node["shape"];
  readonly inputs: readonly Node[];
  readonly terms: readonly Term[];
  readonly work: number;
}

export function withSumsFused(outputs: readonly Node[]): Node[] {
  const nodes = neededBy(outputs);
  const readers = new Map<Node, number>();
  for (const read of [...outputs, ...nodes.flatMap(({ inputs }) => inputs)]) {
    readers.set(read, (readers.get(read) ?? 0) + 1);
  }
  const rebuilt = new Map<Node, Node>();
  /** What `node` adds up, if nothing else needs its value. */
  const sumIn = (node: Node): Sum | undefined => {
    if (readers.get(node)! > 1) return undefined;
    return node.op === "Reshape" ? sumIn(node.inputs[0]) : sumOf(rebuilt.get(node)!);
  };

  for (const node of nodes) {
    const inputs = node.inputs.map((input) => rebuilt.get(input)!);
    const isPlainSum = node.op === "Add" &&
      inputs.every(({ shape }) => elementCount(shape) === elementCount(node.shape));
    const fused = isPlainSum ? fuse(inputs, node.inputs.map(sumIn), node.turn) : undefined;
    rebuilt.set(node, fused ? reshape(fused, node.shape) : inputs.length === 0 ? node : { ...node, inputs });
  }
  return outputs.map((output) => rebuilt.get(output)!);
}

function sumOf(node: Node): Sum | undefined {
  if (node.op === "Reshape") return sumOf(node.inputs[0]);
  if (node.specification?.kernel !== sumOfProducts) return undefined;
  const { inputs: shapes, settings: terms, work } = node.specification;
  return {
    shape: node.shape,
    terms,
    work,
    inputs: node.inputs.map((input, index) => reshape(input, shapes[index])),
  };
}

/** Only a product that is taken in one part can be added to a running total and give the same bits. */
function isOnePart({ terms: [term, ...more], inputs: [left] }: Sum): boolean {
  return more.length === 0 && typeof term === "object" && left.shape[term.transA ? 0 : 1] <= MOST_DEPTH;
}

function fuse(
  operands: readonly Node[],
  sums: readonly (Sum | undefined)[],
  turn?: number,
): Node | undefined {
  const place = !sums[0] || (sums[1] && isOnePart(sums[0]) && !isOnePart(sums[1])) ? 1 : 0;
  const [host, guest] = [sums[place], sums[1 - place]];
  if (!host) return undefined;
  const { inputs, terms, work } = guest && isOnePart(guest) && guest.shape[1] === host.shape[1]
    ? guest
    : { inputs: [reshape(operands[1 - place], host.shape)], terms: ["addend" as const], work: 0 };
  const [sum] = generate(sumOfProducts, [...host.inputs, ...inputs], {
    outputs: [host.shape],
    settings: [...host.terms, ...terms],
    work: host.work + work,
  });
  return { ...sum, turn };
}
