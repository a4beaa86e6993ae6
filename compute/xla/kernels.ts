/** Kernels that trace differently for XLA, which fuses by itself and needs none of ONNX Runtime's workarounds. */
import type { Precision } from "../../configs/schema/compute.ts";
import type { WeightMatmulSettings } from "../fused.ts";
import { elementCount } from "../shape.ts";
import type { tf } from "../tfjs.ts";
import { elementwise, softplus } from "../trace/arithmetic.ts";
import { apply, integers, type Node, scalar } from "../trace/graph.ts";
import { type Kernel, type Kernels, reductions } from "../trace/kernels.ts";
import { boolAsInt, cast, isUpcast, reshape } from "../trace/layout.ts";
import { matMul } from "../trace/matmul.ts";

const ofFloat = (op: string): Kernel => ({ x }) => elementwise(op, [cast(x, "float32")]);
const unfused: Kernel = () => [];

const reduce = (op: string) => (x: Node, axes: readonly number[]): Node => {
  const shape = x.shape.map((length, axis) => axes.includes(axis) ? 1 : length);
  return apply(op, [boolAsInt(x), integers(axes)], { shape });
};

const IN_ANY_PRECISION: Kernels = {
  Cos: ofFloat("Cos"),
  Log: ofFloat("Log"),
  Log1p: ofFloat("Log1p"),
  Rsqrt: ofFloat("Rsqrt"),
  Sin: ofFloat("Sin"),
  Softplus: ({ x }) => softplus(x, (decay) => elementwise("Log1p", [decay])),
  ...reductions({ sum: reduce("ReduceSum"), max: reduce("ReduceMax"), min: reduce("ReduceMin") }),
  // XLA's scatter drops the rows whose id is out of range.
  UnsortedSegmentSum: ({ x, segmentIds }, { numSegments }: tf.UnsortedSegmentSumAttrs) => {
    const [count, rest] = [elementCount(segmentIds.shape), x.shape.slice(segmentIds.shape.length)];
    const zeros = apply("Expand", [scalar(0, x.type)], { shape: [numSegments, ...rest] });
    return apply("ScatterND", [zeros, reshape(segmentIds, [count, 1]), reshape(x, [count, ...rest])]);
  },
  LayerNorm: unfused,
  RmsNorm: unfused,
  Rotate: unfused,
};

/** Rounds the operands to bfloat16, and sums in 32 bits. An adapter's matmul stays in 32 bits. */
const roundedMatmul: Kernel<WeightMatmulSettings> = ({ 0: a, 1: b }, { transA, transB, isAdapter }) => {
  const product = matMul(a, b, transA, transB);
  if (isAdapter || product.inputs.length < 2 || product.op === "Expand") return product;
  return { ...product, inputs: product.inputs.map((x) => cast(isUpcast(x) ? x.inputs[0] : x, "bfloat16")) };
};

export const XLA_KERNELS: Readonly<Record<Precision, Kernels>> = {
  float32: IN_ANY_PRECISION,
  bfloat16: { ...IN_ANY_PRECISION, weightMatmul: roundedMatmul, attentionMatmul: roundedMatmul },
};
