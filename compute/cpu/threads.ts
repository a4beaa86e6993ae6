/**
 * Makes a graph give the same bits on several threads as on one. A few of ONNX Runtime's kernels do not by themselves,
 * and are replaced by forms that add in the order of a single thread.
 */
import { sum } from "../../base/lists.ts";
import { elementCount } from "../shape.ts";
import { apply, type Graph, type Node, rewrite } from "../trace/graph.ts";
import { expand, pad, sliceAlong } from "../trace/layout.ts";
import { MAT_MUL, matMulNode, sizesOf, swapLastAxes } from "../trace/matmul.ts";
import { accumulated } from "./accumulate.ts";

/** Below this many operations in a graph's largest node, waking other threads costs more than they save. */
const PARALLEL_WORK = 2_000_000;

/** How MLAS, ONNX Runtime's library of matmuls, shares out work and blocks it. */
const MLAS = { workPerThread: 65_536, columnBlock: 16, narrowColumns: 64, depthBlock: 128 } as const;

function workOf(node: Node): number {
  if (node.customCall) return node.customCall.work;
  return node.inputs.length === 0
    ? 0
    : elementCount(node.shape) * (node.op === MAT_MUL ? sizesOf(node).depth : 4);
}

export function isWorthThreads(nodes: readonly Node[]): boolean {
  return nodes.some((node) => workOf(node) >= PARALLEL_WORK);
}

export function matmulWork(nodes: readonly Node[]): number {
  return sum(nodes.filter((node) => node.op === MAT_MUL || node.customCall).map(workOf));
}

/** Also accumulates shallow matmuls in place, since whether that changes bits depends on the number of threads. */
export function forThreads(graph: Graph, threads: number): Graph {
  const outputs = rewrite(graph.outputs, (node) => {
    if (node.op === "Add") return accumulated(node, threads) ?? node;
    if (threads === 1) return node;
    if (node.op === "ScatterND") return scatterWithoutRaces(node);
    return node.op === MAT_MUL ? deterministicMatmul(node, threads) : node;
  });
  return { inputs: graph.inputs, outputs };
}

/** ScatterND's threads race when ids repeat. ScatterElements is much slower, but shares its work out by column. */
function scatterWithoutRaces({ inputs: [target, ids, rows] }: Node): Node {
  return apply("ScatterElements", [target, expand(ids, rows.shape), rows], {
    attributes: { axis: 0, reduction: "add" },
  });
}

/**
 * MLAS cuts the longer side of the result into a share for each thread. A narrow share adds up in longer blocks, and
 * a share of one row goes to another kernel, unless the left operand is transposed.
 */
function deterministicMatmul(node: Node, threads: number): Node {
  const { rows, depth, columns } = sizesOf(node);
  const useful = Math.min(threads, Math.floor(rows * depth * columns / MLAS.workPerThread) + 1);
  const shares = Math.ceil(useful / elementCount(node.shape.slice(0, -2)));
  if (shares === 1 || rows === 1 || node.attributes.transA) return node;

  const [a, b] = node.inputs;
  const transB = Boolean(node.attributes.transB);
  const withRows = (count: number): Node => {
    const axis = node.shape.length - 2;
    const padded = pad(a, a.shape.map((_, index) => [0, index === a.shape.length - 2 ? count - rows : 0]), 0);
    return sliceAlong(matMulNode(padded, b, false, transB), axis, 0, rows);
  };
  if (rows >= columns) return rows < 2 * shares ? withRows(2 * threads) : node;

  const blocks = Math.floor(Math.floor(columns / MLAS.columnBlock) / shares);
  if (depth <= MLAS.depthBlock || blocks * MLAS.columnBlock > MLAS.narrowColumns) return node;
  if (columns > MLAS.narrowColumns) return matMulNode(swapLastAxes(a), b, true, transB);
  return withRows(Math.max(columns, 2 * threads));
}
