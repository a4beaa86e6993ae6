/** What each TensorFlow.js kernel becomes in a graph, whose operators are ONNX's. */
import { range } from "../../base/lists.ts";
import { elementCount } from "../shape.ts";
import { tf } from "../tfjs.ts";
import {
  add,
  compare,
  divide,
  elementwise,
  inFloat64,
  log1p,
  multiply,
  power,
  rsqrt,
  select,
  softplus,
  subtract,
} from "./arithmetic.ts";
import { apply, constant, type ElementType, type Node, scalar } from "./graph.ts";
import {
  boolAsInt,
  cast,
  concat,
  fill,
  gather,
  pad,
  reshape,
  slice,
  sliceAlong,
  tile,
  transpose,
} from "./layout.ts";
import { matMul } from "./matmul.ts";
import { cumulativeSum, extreme, segmentSum, sum } from "./reduction.ts";

/** Takes a kernel's inputs and attributes under TensorFlow.js's names for them. */
export type Kernel<Attributes = never> = (
  inputs: Readonly<Record<string, Node>>,
  attributes: Attributes,
) => Node | Node[];

export type Kernels = Readonly<Record<string, Kernel>>;

const float = (x: Node): Node => cast(x, "float32");
const axisOf = (x: Node, axis: number): number => axis < 0 ? axis + x.shape.length : axis;

const unary = (op: string): Kernel => ({ x }) => elementwise(op, [x]);
const binary = (op: string): Kernel => ({ a, b }) => elementwise(op, [a, b]);
const comparison = (op: string): Kernel => ({ a, b }) => compare(op, a, b);

type Reduce = (x: Node, axes: number[]) => Node;

/** The kernels that reduce, from functions that keep the reduced axes at length 1. */
export function reductions(reduce: Readonly<Record<"sum" | "max" | "min", Reduce>>): Kernels {
  const kernel = (reduce: Reduce): Kernel<tf.SumAttrs> => ({ x }, { axis, keepDims }) => {
    const axes = tf.util.parseAxisParam(axis, [...x.shape]).toSorted((a, b) => a - b);
    const reduced = reduce(x, axes);
    return keepDims ? reduced : reshape(reduced, x.shape.filter((_, index) => !axes.includes(index)));
  };
  const mean: Reduce = (x, axes) =>
    divide(reduce.sum(float(x), axes), scalar(elementCount(axes.map((axis) => x.shape[axis]))));
  return {
    Max: (inputs, { reductionIndices, keepDims }: tf.MaxAttrs) =>
      kernel(reduce.max)(inputs, { axis: reductionIndices, keepDims }),
    Mean: kernel(mean),
    Min: kernel(reduce.min),
    Sum: kernel((x, axes) => reduce.sum(boolAsInt(x), axes)),
  };
}

const ELEMENTWISE: Record<string, Kernel> = {
  Abs: unary("Abs"),
  Add: ({ a, b }) => add(a, b),
  AddN: (terms) => Object.values(terms).reduce((total, term) => add(total, term)),
  Cast: ({ x }, { dtype }: tf.CastAttrs) => cast(x, dtype as ElementType),
  ClipByValue: ({ x }, { clipValueMin, clipValueMax }: tf.ClipByValueAttrs) =>
    apply("Clip", [x, scalar(clipValueMin, x.type), scalar(clipValueMax, x.type)]),
  Cos: ({ x }) => inFloat64(x, (wide) => elementwise("Cos", [wide])),
  Equal: comparison("Equal"),
  Erf: unary("Erf"),
  Exp: ({ x }) => elementwise("Exp", [float(x)]),
  Floor: unary("Floor"),
  Greater: comparison("Greater"),
  GreaterEqual: comparison("GreaterOrEqual"),
  Identity: ({ x }) => x,
  Less: comparison("Less"),
  LessEqual: comparison("LessOrEqual"),
  Log: ({ x }) => inFloat64(x, (wide) => elementwise("Log", [wide])),
  Log1p: ({ x }) => log1p(x),
  LogicalAnd: binary("And"),
  LogicalNot: unary("Not"),
  LogicalOr: binary("Or"),
  Maximum: binary("Max"),
  Minimum: binary("Min"),
  Multiply: ({ a, b }) => multiply(boolAsInt(a), boolAsInt(b)),
  Neg: ({ x }) => multiply(x, scalar(-1, x.type)),
  NotEqual: ({ a, b }) => elementwise("Not", [compare("Equal", a, b)]),
  Pow: ({ a, b }) => power(a, b),
  RealDiv: ({ a, b }) => divide(a, b),
  Reciprocal: ({ x }) => divide(scalar(1), float(x)),
  Relu: unary("Relu"),
  Rsqrt: ({ x }) => rsqrt(x),
  Select: ({ condition, t, e }) => select(condition, t, e),
  Sigmoid: unary("Sigmoid"),
  Sin: ({ x }) => inFloat64(x, (wide) => elementwise("Sin", [wide])),
  Softplus: ({ x }) => softplus(x, log1p),
  Sqrt: unary("Sqrt"),
  Square: ({ x }) => multiply(x, x),
  Step({ x }, { alpha }: tf.StepAttrs): Node {
    const isPositive = compare("Greater", x, scalar(0, x.type));
    // This is ReLU's gradient, and a cast is ten times as fast as `Where`.
    return alpha === 0
      ? cast(isPositive, x.type)
      : select(isPositive, scalar(1, x.type), scalar(alpha, x.type));
  },
  Sub: ({ a, b }) => subtract(a, b),
  Tanh: unary("Tanh"),
};

const CONTRACTIONS: Record<string, Kernel> = {
  BatchMatMul: ({ a, b }, { transposeA, transposeB }: tf.BatchMatMulAttrs) =>
    matMul(a, b, transposeA, transposeB),
  Cumsum: ({ x }, { axis, exclusive, reverse }: tf.CumsumAttrs) =>
    cumulativeSum(x, axisOf(x, axis), exclusive, reverse),
  ...reductions({ sum, max: extreme("ReduceMax"), min: extreme("ReduceMin") }),
  Softmax: ({ logits }) => apply("Softmax", [logits]),
  UnsortedSegmentSum: ({ x, segmentIds }, { numSegments }: tf.UnsortedSegmentSumAttrs) => {
    const count = elementCount(segmentIds.shape);
    const rest = x.shape.slice(segmentIds.shape.length);
    const sums = segmentSum(
      reshape(x, [count, elementCount(rest)]),
      reshape(segmentIds, [count]),
      numSegments,
    );
    return reshape(sums, [numSegments, ...rest]);
  },
};

const LAYOUT: Record<string, Kernel> = {
  Concat: (inputs, { axis }: tf.ConcatAttrs) => {
    const parts = Object.values(inputs);
    const along = axisOf(parts[0], axis);
    tf.backend_util.assertParamsConsistent(parts.map(({ shape }) => [...shape]), along);
    return concat(parts, along);
  },
  ExpandDims: ({ input }, { dim }: tf.ExpandDimsAttrs) =>
    reshape(input, input.shape.toSpliced(dim < 0 ? dim + input.shape.length + 1 : dim, 0, 1)),
  GatherV2: ({ x, indices }, { axis, batchDims }: tf.GatherV2Attrs) => {
    if (batchDims) {
      throw new Error("A program cannot gather with batchDims. Flatten the batch into the indices.");
    }
    return gather(x, indices, axisOf(x, axis));
  },
  Pack: (inputs, { axis }: tf.PackAttrs) => {
    const parts = Object.values(inputs);
    const along = axis < 0 ? axis + parts[0].shape.length + 1 : axis;
    return concat(parts.map((part) => reshape(part, part.shape.toSpliced(along, 0, 1))), along);
  },
  PadV2: ({ x }, { paddings, constantValue }: tf.PadV2Attrs) => pad(x, paddings, constantValue),
  Reshape: ({ x }, { shape }: tf.ReshapeAttrs) =>
    reshape(x, tf.util.inferFromImplicitShape(shape, elementCount(x.shape))),
  Slice: ({ x }, { begin, size }: tf.SliceAttrs) => {
    const info = infoOf(x);
    const [start, shape] = tf.slice_util.parseSliceParams(info, begin, size);
    tf.slice_util.assertParamsValid(info, start, shape);
    return slice(x, start, shape);
  },
  SplitV: ({ x }, { numOrSizeSplits, axis }: tf.SplitVAttrs) => {
    const along = axisOf(x, axis);
    let end = 0;
    return tf.backend_util.prepareSplitSize(infoOf(x), numOrSizeSplits, along).map((length) => {
      end += length;
      return sliceAlong(x, along, end - length, length);
    });
  },
  Tile: ({ x }, { reps }: tf.TileAttrs) => tile(x, reps),
  Transpose: ({ x }, { perm }: tf.TransposeAttrs) => transpose(x, perm),
  Unpack: ({ value }, { axis }: tf.UnpackAttrs) => {
    const along = axisOf(value, axis);
    const shape = value.shape.toSpliced(along, 1);
    return range(value.shape[along]).map((index) => reshape(sliceAlong(value, along, index, 1), shape));
  },
};

const SOURCES: Record<string, Kernel> = {
  Fill: (_, { shape, value, dtype = "float32" }: tf.FillAttrs) =>
    fill(shape, Math.fround(Number(value)), dtype as ElementType),
  OnesLike: ({ x }) => fill(x.shape, 1, x.type),
  Range: (_, { start, stop, step, dtype }: tf.RangeAttrs) => {
    const values = range(Math.max(0, Math.ceil((stop - start) / step))).map((index) => start + index * step);
    return constant(values, [values.length], dtype);
  },
  ZerosLike: ({ x }) => fill(x.shape, 0, x.type),
};

/** See ../fused.ts and ../inference.ts. */
const FUSED: Record<string, Kernel> = {
  LayerNorm: ({ 0: rows, 1: weight, 2: bias }, { epsilon }: { epsilon: number }) =>
    apply("LayerNormalization", [rows, weight, bias], { attributes: { epsilon } }),
  RmsNorm: ({ 0: rows, 1: weight }, { epsilon }: { epsilon: number }) =>
    apply("RMSNormalization", [rows, weight], { attributes: { epsilon } }),
  Rotate: ({ 0: vectors, 1: cos, 2: sin }) => {
    const batched = [vectors, cos, sin].map((x) => reshape(x, [1, ...x.shape]));
    const attributes = { rotary_embedding_dim: 2 * cos.shape[1] };
    return reshape(apply("RotaryEmbedding", batched, { attributes }), vectors.shape);
  },
};

function infoOf(x: Node): tf.TensorInfo {
  return { dataId: x, shape: [...x.shape], dtype: x.type as tf.DataType };
}

export const KERNELS: Kernels = { ...ELEMENTWISE, ...CONTRACTIONS, ...LAYOUT, ...SOURCES, ...FUSED };
