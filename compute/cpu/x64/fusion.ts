/** Moves additions and scaling into the kernel of a matmul, where the result is still in the cache. No bit changes. */
import { elementCount } from "../../shape.ts";
import { type Node, rewrite, topologicalOrder, uniformValue } from "../../trace/graph.ts";
import { reshape } from "../../trace/layout.ts";
import { generate } from "./kernel.ts";
import { MAX_DEPTH, sumOfMatmuls, type Term } from "./matmul.ts";

interface Sum {
  readonly shape: Node["shape"];
  readonly inputs: readonly Node[];
  readonly terms: readonly Term[];
  readonly work: number;
}

export function fuseAdditions(outputs: readonly Node[]): Node[] {
  const readers = Map.groupBy(
    [...outputs, ...topologicalOrder(outputs).flatMap(({ inputs }) => inputs)],
    (node) => node,
  );
  /** What `node` adds up, if nothing else needs its value. */
  const sumIn = (node: Node, original: Node): Sum | undefined => {
    if (readers.get(original)!.length > 1) return undefined;
    return original.op === "Reshape" ? sumIn(node.inputs[0], original.inputs[0]) : sumOf(node);
  };
  return rewrite(outputs, (node, original) => {
    const { op, inputs, shape, traceIndex } = node;
    const factor = op === "Mul" ? uniformValue(inputs[1]) : undefined;
    const scaled = factor && inputs[1].shape.length === 0 ? sumIn(inputs[0], original.inputs[0]) : undefined;
    if (scaled) {
      return reshape(extended(scaled, { inputs: [], terms: [factor!], work: 0 }, traceIndex), shape);
    }
    if (op !== "Add" || inputs.some((input) => elementCount(input.shape) !== elementCount(shape))) {
      return node;
    }
    const fused = fuse(
      inputs,
      inputs.map((input, index) => sumIn(input, original.inputs[index])),
      traceIndex,
    );
    return fused ? reshape(fused, shape) : node;
  });
}

function sumOf(node: Node): Sum | undefined {
  if (node.op === "Reshape") return sumOf(node.inputs[0]);
  if (node.customCall?.kernel !== sumOfMatmuls) return undefined;
  const { inputs: shapes, settings: terms, work } = node.customCall;
  return {
    shape: node.shape,
    terms: terms as Term[],
    work,
    inputs: node.inputs.map((input, index) => reshape(input, shapes[index])),
  };
}

/** A matmul whose depth is split into blocks would round differently if it were added to a running total. */
function isUnsplit({ terms: [term, ...more], inputs: [left] }: Sum): boolean {
  if (more.length > 0 || typeof term !== "object" || term.method === "int16") return false;
  return term.method === "dotProducts" || left.shape[term.transA ? 0 : 1] <= MAX_DEPTH;
}

function fuse(
  operands: readonly Node[],
  sums: readonly (Sum | undefined)[],
  traceIndex?: number,
): Node | undefined {
  const place = !sums[0] || (sums[1] && isUnsplit(sums[0]) && !isUnsplit(sums[1])) ? 1 : 0;
  const [host, addend] = [sums[place], sums[1 - place]];
  if (!host) return undefined;
  const more = addend && isUnsplit(addend) && addend.shape[1] === host.shape[1]
    ? addend
    : { inputs: [reshape(operands[1 - place], host.shape)], terms: ["addend" as const], work: 0 };
  return extended(host, more, traceIndex);
}

function extended(sum: Sum, { inputs, terms, work }: Omit<Sum, "shape">, traceIndex?: number): Node {
  const [node] = generate(sumOfMatmuls, [...sum.inputs, ...inputs], {
    outputs: [sum.shape],
    settings: [...sum.terms, ...terms],
    work: sum.work + work,
  });
  return { ...node, traceIndex };
}
