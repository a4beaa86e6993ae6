/** Kernels that trace differently for XLA, which fuses by itself and needs none of ONNX Runtime's workarounds. */
import type { Precision } from "../../configs/schema/compute.ts";
import type { WeightMatmulSettings } from "../fused.ts";
import { elementCount } from "../shape.ts";
import type { tf } from "../tfjs.ts";
import { elementwise, softplus } from "../trace/arithmetic.ts";
import { apply, integers, type Node, scalar } from "../trace/graph.ts";
import { type Kernel, type Kernels, reductions } from "../trace/kernels.ts";
import { boolAsInt, cast, isUpcast, reshape } from "../trace/layout.ts";
import { MAT_MUL, matMul } from "../trace/matmul.ts";
import { shardedAxis } from "./sharding.ts";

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
  materialized: ({ 0: x }) => apply("Barrier", [x]),
  LayerNorm: unfused,
  RmsNorm: unfused,
  Rotate: unfused,
};

/** Rounds a matmul's operands to bfloat16. It still sums in 32 bits. */
function rounded(product: Node): Node {
  return { ...product, inputs: product.inputs.map((x) => cast(isUpcast(x) ? x.inputs[0] : x, "bfloat16")) };
}

const replicated = (x: Node): Node => apply("Shard", [x]);

function splitOver(devices: number): (x: Node, axis: number) => Node {
  return (x, axis) => x.shape[axis] % devices === 0 ? apply("Shard", [x], { attributes: { axis } }) : x;
}

/**
 * Tensor parallelism, as in Megatron-LM: a weight and its gradient never leave their devices, and the activations
 * travel. Left to itself, XLA's partitioner moves whole weights, in 32 bits.
 */
function byWeight(product: Node, devices: number, isAdapter = false): Node {
  const { inputs: [a, b], attributes: { transA, transB } } = product;
  const split = splitOver(devices);
  // From a split by tokens, or else the partitioner would gather what the operand is computed from.
  const gathered = (x: Node): Node => replicated(split(x, 0));
  const of = (...inputs: Node[]): Node => ({ ...product, inputs });
  // An adapter's weight is smaller than any activation.
  if (isAdapter) return transA ? product : of(a, replicated(b));
  // With `transA` the result is a weight's gradient. Otherwise `b` is the weight.
  const axis = shardedAxis((transA ? product : b).shape, devices);
  if (axis === undefined) return product;
  if (transA) return split(axis === 0 ? of(split(a, 1), gathered(b)) : of(gathered(a), split(b, 1)), axis);
  const splitsOutputs = axis === (transB ? 0 : 1);
  return splitsOutputs
    ? split(of(gathered(a), split(b, axis)), 1)
    : split(of(split(a, 1), split(b, axis)), 0);
}

/** Each device attends with its own KV heads. */
function byHead(product: Node, devices: number): Node {
  const split = splitOver(devices);
  return split({ ...product, inputs: product.inputs.map((x) => split(x, 0)) }, 0);
}

/** An adapter's matmul stays in 32 bits. */
export function xlaKernels(precision: Precision, devices: number): Kernels {
  const matmul =
    (shard: typeof byWeight): Kernel<WeightMatmulSettings> =>
    ({ 0: a, 1: b }, { transA, transB, isAdapter }) => {
      const exact = matMul(a, b, transA, transB);
      if (exact.op !== MAT_MUL) return exact;
      const product = precision === "bfloat16" && !isAdapter ? rounded(exact) : exact;
      return devices > 1 ? shard(product, devices, isAdapter) : product;
    };
  return {
    ...IN_ANY_PRECISION,
    weightMatmul: matmul(byWeight),
    attentionMatmul: matmul(byHead),
    replicated: ({ 0: x }) => devices > 1 ? replicated(x) : [],
  };
}
