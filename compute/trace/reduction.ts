/** Nodes that reduce many values to few. */
import { range } from "../../base/lists.ts";
import { elementCount } from "../shape.ts";
import { compare, elementwise, select } from "./arithmetic.ts";
import { apply, integers, type Node, scalar } from "./graph.ts";
import { cast, fill, pad, reshape, sliceAlong } from "./layout.ts";
import { matMul } from "./matmul.ts";

/** Longer rows are summed in parts, since a large total swallows small terms. */
const LONGEST_SUM = 4096;

/** Reduces `axes` (ascending) to length 1. Each run of adjacent ones is reshaped into the middle axis of three. */
function reduceRuns(x: Node, axes: readonly number[], reduceMiddle: (x: Node) => Node): Node {
  if (axes.length === 0) return x;
  const run = axes.filter((axis, place) => axis === axes[0] + place);
  const [start, end] = [axes[0], axes[0] + run.length];
  const view = [x.shape.slice(0, start), x.shape.slice(start, end), x.shape.slice(end)].map(elementCount);
  const reduced = view[1] === 1 ? x : reduceMiddle(reshape(x, view));
  const shape = x.shape.map((length, axis) => run.includes(axis) ? 1 : length);
  return reduceRuns(reshape(reduced, shape), axes.slice(run.length), reduceMiddle);
}

function reduceMiddle(op: string, x: Node): Node {
  // A trailing axis of length 1 would send ONNX Runtime down a path that is thirty times slower.
  const view = x.shape[2] === 1 ? reshape(x, x.shape.slice(0, 2)) : x;
  return apply(op, [view, integers([1])], { shape: view.shape.with(1, 1) });
}

export function sum(x: Node, axes: readonly number[]): Node {
  return reduceRuns(x, axes, sumMiddle);
}

function sumMiddle(view: Node): Node {
  const [outer, length, inner] = view.shape;
  if (length === 0) return fill([outer, 1, inner], 0, view.type);
  if (inner === 1 && length > LONGEST_SUM) return sumMiddle(partialSums(view));
  if (inner === 1 || view.type !== "float32") return reduceMiddle("ReduceSum", view);
  // Across rows, ReduceSum picks its method by the number of threads, and is slow besides.
  return matMul(fill([1, length], 1, view.type), view, false, false);
}

/** [outer, length, 1] to [outer, parts, 1]. Padding costs a copy, so a part's length divides the whole if it can. */
function partialSums(view: Node): Node {
  const [outer, length] = view.shape;
  const part = range(LONGEST_SUM).findLast((part) => part >= 32 && length % part === 0) ?? LONGEST_SUM;
  const parts = Math.ceil(length / part);
  const padded = pad(view, [[0, 0], [0, parts * part - length], [0, 0]], 0);
  return reshape(sumMiddle(reshape(padded, [outer * parts, part, 1])), [outer, parts, 1]);
}

export function extreme(op: "ReduceMax" | "ReduceMin"): (x: Node, axes: readonly number[]) => Node {
  return (x, axes) => reduceRuns(x, axes, (view) => reduceMiddle(op, view));
}

/** Adds each row of `rows` [count, width] to the row that `ids` [count] names, or to none if that is out of range. */
export function segmentSum(rows: Node, ids: Node, segments: number): Node {
  const [count, width] = rows.shape;
  if (count === 0) return fill([segments, width], 0, rows.type);
  const spare = scalar(segments, "int32");
  const targets = select(compare("Less", ids, scalar(0, "int32")), spare, elementwise("Min", [ids, spare]));
  const zeros = fill([segments + 1, width], 0, rows.type);
  const sums = apply("ScatterND", [zeros, cast(reshape(targets, [count, 1]), "int64"), rows], {
    attributes: { reduction: "add" },
  });
  return sliceAlong(sums, 0, 0, segments);
}

export function cumulativeSum(x: Node, axis: number, exclusive: boolean, reverse: boolean): Node {
  return apply("CumSum", [x, scalar(axis, "int32")], {
    attributes: { exclusive: Number(exclusive), reverse: Number(reverse) },
  });
}
