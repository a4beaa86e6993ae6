/** Nodes that add many values up. Their order of addition never depends on the number of threads. */
import { add, broadcastShape, compare, elementwise, select } from "./arithmetic.ts";
import { apply, integers, type Node, scalar, sizeOf } from "./graph.ts";
import { cast, expand, fill, permutationOf, reshape, sliceAlong } from "./layout.ts";

function swapsLastAxes(x: Node): boolean {
  const last = x.shape.length - 1;
  return x.op === "Transpose" &&
    permutationOf(x).every((axis, place) => axis === (place < last - 1 ? place : 2 * last - 1 - place));
}

export function matMul(a: Node, b: Node, transA: boolean, transB: boolean): Node {
  if (swapsLastAxes(a)) return matMul(a.inputs[0], b, !transA, transB);
  if (swapsLastAxes(b)) return matMul(a, b.inputs[0], transA, !transB);
  const [rows, depth] = transA ? a.shape.slice(-2).reverse() : a.shape.slice(-2);
  const [otherDepth, columns] = transB ? b.shape.slice(-2).reverse() : b.shape.slice(-2);
  if (depth !== otherDepth) {
    throw new Error(
      `matMul: the inner lengths of [${a.shape}] and [${b.shape}] are ${depth} and ${otherDepth}`,
    );
  }
  const shape = [...broadcastShape(a.shape.slice(0, -2), b.shape.slice(0, -2)), rows, columns];
  if (depth === 0) return fill(shape, 0, "float32");
  return apply("com.microsoft.FusedMatMul", [cast(a, "float32"), cast(b, "float32")], {
    shape,
    attributes: { transA: Number(transA), transB: Number(transB) },
  });
}

/** Reduces each run of adjacent `axes` (ascending) in turn, seen as the middle axis of three. Keeps them, at length 1. */
function reduceRuns(x: Node, axes: readonly number[], reduceMiddle: (x: Node) => Node): Node {
  if (axes.length === 0) return x;
  const run = axes.filter((axis, place) => axis === axes[0] + place);
  const [start, end] = [axes[0], axes[0] + run.length];
  const view = [x.shape.slice(0, start), x.shape.slice(start, end), x.shape.slice(end)].map(sizeOf);
  const reduced = view[1] === 1 ? x : reduceMiddle(reshape(x, view));
  const shape = x.shape.map((length, axis) => run.includes(axis) ? 1 : length);
  return reduceRuns(reshape(reduced, shape), axes.slice(run.length), reduceMiddle);
}

function reduceMiddle(op: string, x: Node): Node {
  return apply(op, [x, integers([1])], { shape: x.shape.with(1, 1) });
}

export function sum(x: Node, axes: readonly number[]): Node {
  return reduceRuns(x, axes, (view) => {
    const [outer, length, inner] = view.shape;
    if (length === 0) return fill([outer, 1, inner], 0, x.type);
    if (inner === 1 || x.type !== "float32") return reduceMiddle("ReduceSum", view);
    if (length === 2) return add(sliceAlong(view, 1, 0, 1), sliceAlong(view, 1, 1, 1));
    // Across rows, ReduceSum picks its method by the number of threads, and is slow besides.
    return matMul(fill([1, length], 1, x.type), view, false, false);
  });
}

export function extreme(op: "ReduceMax" | "ReduceMin", x: Node, axes: readonly number[]): Node {
  return reduceRuns(x, axes, (view) => reduceMiddle(op, view));
}

/** Adds each row of `rows` [count, width] to the row that `ids` [count] names, or to none if that is out of range. */
export function segmentSum(rows: Node, ids: Node, segments: number): Node {
  const [count, width] = rows.shape;
  if (count === 0) return fill([segments, width], 0, rows.type);
  const spare = scalar(segments, "int32");
  const targets = select(compare("Less", ids, scalar(0, "int32")), spare, elementwise("Min", [ids, spare]));
  // ScatterND would need no index for each element, but its threads race when ids repeat.
  const sums = apply(
    "ScatterElements",
    [fill([segments + 1, width], 0, rows.type), expand(reshape(targets, [count, 1]), rows.shape), rows],
    { attributes: { axis: 0, reduction: "add" } },
  );
  return sliceAlong(sums, 0, 0, segments);
}

export function cumulativeSum(x: Node, axis: number, exclusive: boolean, reverse: boolean): Node {
  return apply("CumSum", [x, scalar(axis, "int32")], {
    attributes: { exclusive: Number(exclusive), reverse: Number(reverse) },
  });
}
