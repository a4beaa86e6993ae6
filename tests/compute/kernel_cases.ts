import type { Tensor } from "@tensorflow/tfjs";
import type { Program, Tensors } from "../../compute/backend.ts";
import { rmsNorm, rotate } from "../../compute/fused.ts";
import { layerNorm } from "../../compute/inference.ts";
import { tf } from "../../compute/tfjs.ts";
import { below, floats, half, ints, normal, positive, type Values } from "./support.ts";

export interface Case {
  readonly inputs: Record<string, Values>;
  readonly compute: (inputs: Tensors) => Tensor | Tensor[];
  /** False where TensorFlow.js itself has no gradient. */
  readonly differentiable: boolean;
}

const smooth = (inputs: Case["inputs"], compute: Case["compute"]): Case => ({
  inputs,
  compute,
  differentiable: true,
});
const forward = (inputs: Case["inputs"], compute: Case["compute"]): Case => ({
  inputs,
  compute,
  differentiable: false,
});

const unary = (op: (x: Tensor) => Tensor, x = normal(3, 7)) => [smooth({ x }, ({ x }) => op(x))];
const binary = (op: (a: Tensor, b: Tensor) => Tensor, values = normal) =>
  [[[3, 4], [3, 4]], [[2, 3, 4], [4]], [[2, 1, 4], [3, 1]], [[], [5]]].map(([a, b]) =>
    smooth({ a: values(...a), b: values(...b) }, ({ a, b }) => op(a, b))
  );
/** TensorFlow.js does not sum these gradients over a broadcast. */
const choice = (op: (a: Tensor, b: Tensor) => Tensor) => [
  smooth({ a: normal(3, 4), b: normal(3, 4) }, ({ a, b }) => op(a, b)),
  forward({ a: normal(3, 4), b: normal(4) }, ({ a, b }) => [op(a, b), op(a, tf.scalar(0))]),
];
const comparison = (op: (a: Tensor, b: Tensor) => Tensor) => [
  forward({ a: below(3, 4, 5), b: below(3, 5) }, ({ a, b }) => [op(a, b), op(tf.cast(a, "float32"), b)]),
];
const logical = (op: (a: Tensor, b: Tensor) => Tensor) => [
  forward({ a: normal(4, 5), b: normal(5) }, ({ a, b }) => op(tf.greater(a, 0), tf.greater(b, 0))),
];
const reduction = (op: (x: Tensor, axis?: number | number[], keepDims?: boolean) => Tensor) =>
  [undefined, 0, 1, -1, [0, 1], [0, 2], [3, 1], [1, 2, 3]].flatMap((axis) =>
    [false, true].map((keepDims) => smooth({ x: normal(3, 2, 4, 5) }, ({ x }) => op(x, axis, keepDims)))
  );
const flags = [[false, false], [false, true], [true, false], [true, true]];

const products = flags.flatMap(([transA, transB]) => {
  const shaped = (batch: number[], matrix: number[], swap: boolean) =>
    normal(...batch, ...swap ? matrix.toReversed() : matrix);
  const operands = (batchA: number[], batchB: number[]) => ({
    a: shaped(batchA, [3, 4], transA),
    b: shaped(batchB, [4, 5], transB),
  });
  const multiply = ({ a, b }: Tensors) => tf.matMul(a, b, transA, transB);
  return [
    smooth(operands([], []), multiply),
    smooth(operands([2, 3], [2, 3]), multiply),
    smooth({ a: shaped([2], [3, 4], transA), b: shaped([2], [4, 1], transB) }, multiply),
    forward(operands([2], []), multiply),
    forward(operands([1], [2]), multiply),
    smooth(
      operands([2], [2]),
      ({ a, b }) => tf.matMul(tf.transpose(a, [0, 2, 1]), tf.transpose(b, [0, 2, 1]), !transA, !transB),
    ),
  ];
});

/** For each kernel, programs that use it. */
export const CASES: Record<string, Case[]> = {
  Abs: unary(tf.abs),
  Add: [...binary(tf.add), smooth({ x: normal(3) }, ({ x }) => [tf.add(x, 0), tf.add(tf.zeros([2, 3]), x)])],
  AddN: [smooth({ a: normal(2, 3), b: normal(2, 3) }, ({ a, b }) => tf.addN([a, b, a]))],
  BatchMatMul: [
    ...products,
    ...[[3, 130], [130, 3]].flatMap(([rows, columns]) =>
      [[], [2]].map((batch) =>
        smooth(
          { a: normal(...batch, 4, rows), b: normal(...batch, 4, columns) },
          ({ a, b }) => tf.matMul(a, b, true),
        )
      )
    ),
    ...[2, 8].map((rows) =>
      forward(
        { x: normal(rows, 260), w: half(normal(4099, 260)) },
        ({ x, w }) => tf.matMul(tf.mul(x, 0.1), w, false, true),
      )
    ),
    smooth(
      { x: normal(9, 260), w: half(normal(70, 260)) },
      ({ x, w }) => tf.matMul(tf.mul(x, 0.1), w, false, true),
    ),
  ],
  Cast: [
    forward({ x: floats(-2.7, -0.5, 0, 0.5, 3.9) }, ({ x }) => [tf.cast(x, "int32"), tf.cast(x, "bool")]),
    forward({ x: ints(-3, 0, 5) }, ({ x }) => [tf.cast(x, "float32"), tf.cast(tf.cast(x, "bool"), "int32")]),
  ],
  ClipByValue: [
    ...unary((x) => tf.clipByValue(x, -0.5, 0.7)),
    ...unary((x) => tf.clipByValue(x, -Infinity, 0)),
  ],
  Concat: [0, 1, -1].map((axis) =>
    smooth({ a: normal(2, 3, 4), b: normal(2, 3, 4) }, ({ a, b }) => tf.concat([a, b, a], axis))
  ).concat(forward({ a: normal(2, 0), b: normal(2, 3) }, ({ a, b }) => tf.concat([a, b], 1))),
  Cos: unary(tf.cos),
  Cumsum: flags.flatMap(([exclusive, reverse]) => [
    smooth({ x: normal(3, 5) }, ({ x }) => tf.cumsum(x, 1, exclusive, reverse)),
    forward({ x: normal(3, 5) }, ({ x }) => tf.cumsum(x, 0, exclusive, reverse)),
  ]),
  Equal: comparison(tf.equal),
  Erf: unary(tf.erf),
  Exp: unary(tf.exp),
  ExpandDims: [0, 1, -1].flatMap((axis) => unary((x) => tf.expandDims(x, axis))),
  Fill: [forward({}, () => [tf.fill([2, 3], 1.5), tf.fill([], 2, "int32"), tf.mul(tf.fill([2], 3), 0.1)])],
  Floor: unary(tf.floor),
  GatherV2: [
    smooth({ x: normal(5, 3), i: ints(4, 0, 4, 2) }, ({ x, i }) => tf.gather(x, i)),
    smooth({ x: normal(2, 5, 3), i: ints(1, 1, 3) }, ({ x, i }) => tf.gather(x, i, 1)),
    smooth({ x: half(normal(5, 3)), i: below(5, 2, 4) }, ({ x, i }) => tf.gather(x, i)),
  ],
  Greater: comparison(tf.greater),
  GreaterEqual: comparison(tf.greaterEqual),
  Identity: unary(tf.clone),
  LayerNorm: [
    forward(
      { x: normal(6, 20), weight: normal(20), bias: normal(20) },
      ({ x, weight, bias }) => layerNorm(x, { weight, bias }, 0.01),
    ),
  ],
  Less: comparison(tf.less),
  LessEqual: comparison(tf.lessEqual),
  Log: [...unary(tf.log, positive(3, 7)), ...unary(tf.logSoftmax), ...unary((x) => tf.logSumExp(x, 1))],
  Log1p: [...unary(tf.log1p, positive(3, 7)), ...unary((x) => tf.mul(tf.log1p(x), 1e8), floats(1e-8, -3e-8))],
  LogicalAnd: logical(tf.logicalAnd),
  LogicalNot: logical(tf.logicalNot),
  LogicalOr: logical(tf.logicalOr),
  Max: reduction(tf.max),
  Maximum: choice(tf.maximum),
  Mean: reduction(tf.mean),
  Min: reduction(tf.min),
  Minimum: choice(tf.minimum),
  Multiply: [
    ...binary(tf.mul),
    smooth({ x: normal(3, 1) }, ({ x }) => [tf.mul(x, tf.ones([3, 4])), tf.mul(tf.tensor([1, 2, 3]), x)]),
    forward({ x: normal(5) }, ({ x }) => tf.mul(tf.greater(x, 0), tf.less(x, 1))),
  ],
  Neg: [...unary(tf.neg), forward({ x: ints(1, -2) }, ({ x }) => tf.neg(x))],
  NotEqual: comparison(tf.notEqual),
  OnesLike: unary(tf.onesLike),
  Pack: [0, 1, 2].map((axis) =>
    smooth({ a: normal(2, 3), b: normal(2, 3) }, ({ a, b }) => tf.stack([a, b], axis))
  ),
  PadV2: [0, -1e9].flatMap((value) => unary((x) => tf.pad(x, [[1, 0], [2, 3]], value))),
  Pow: [
    ...binary(tf.pow, positive),
    ...[1, 2, 3, 0.5, -1.5].flatMap((exponent) => unary((x) => tf.pow(x, exponent), positive(6))),
  ],
  Range: [forward({}, () => [tf.range(0, 5, 1, "int32"), tf.range(2, -1, -0.5)])],
  RealDiv: binary(tf.div, positive),
  Reciprocal: unary(tf.reciprocal, positive(3, 7)),
  Relu: unary(tf.relu),
  Reshape: [
    ...unary((x) => tf.reshape(tf.exp(tf.reshape(x, [-1])), [7, 1, 3])),
    smooth({ x: half(normal(2, 6)) }, ({ x }) => tf.reshape(x, [3, 4])),
  ],
  RmsNorm: [smooth({ x: normal(2, 3, 20), w: normal(20) }, ({ x, w }) => rmsNorm(x, w, 0.01))],
  Rotate: [4, 3].map((pairs) =>
    smooth({ x: normal(2, 5, 8) }, ({ x }) => {
      const angles = tf.reshape<tf.Rank.R2>(tf.range(0, 5 * pairs), [5, pairs]);
      return rotate(x as tf.Tensor3D, tf.cos(angles), tf.sin(angles));
    })
  ),
  Rsqrt: unary(tf.rsqrt, positive(3, 7)),
  Select: [
    smooth({ a: normal(3, 4), b: normal(3, 4) }, ({ a, b }) => tf.where(tf.greaterEqual(a, b), a, tf.exp(b))),
    forward({ c: below(2, 3, 1), a: normal(4) }, ({ c, a }) => tf.where(tf.cast(c, "bool"), a, -1e9)),
    forward({ x: normal(9) }, ({ x }) => tf.where(tf.less(x, 0), tf.less(x, -1), tf.less(x, 1))),
  ],
  Sigmoid: [...unary(tf.sigmoid), ...unary(tf.sigmoid, floats(-80, -20, 20, 80))],
  Sin: unary(tf.sin),
  Slice: [
    ...unary((x) => tf.slice(x, [1, 2], [2, -1])),
    ...unary((x) => tf.slice(x, 1, 1), half(normal(3, 4))),
    forward({ x: normal(3) }, ({ x }) => [tf.slice(x, 1, 0), tf.slice(tf.ones([4]), 1, 2)]),
  ],
  Softmax: [
    ...unary(tf.softmax),
    ...unary(tf.softmax, floats(-1e9, 2, -1e9, 3)),
    ...unary(tf.softmax, normal(2, 3, 40)),
  ],
  Softplus: [...unary(tf.softplus), ...unary(tf.softplus, floats(-200, -20, 0, 20, 200))],
  SplitV: [smooth({ x: normal(4, 6) }, ({ x }) => [...tf.split(x, 2), ...tf.split(x, [1, -1, 2], 1)])],
  Sqrt: unary(tf.sqrt, positive(3, 7)),
  Square: unary(tf.square),
  Step: unary((x) => tf.step(x, 0.25), floats(-1, 0, 2)),
  Sub: [...binary(tf.sub), ...unary((x) => tf.sub(0, x))],
  Sum: [
    ...reduction(tf.sum),
    forward(
      { x: below(5, 3, 4), y: normal(0, 3) },
      ({ x, y }) => [tf.sum(x, 0), tf.sum(tf.less(x, 2)), tf.sum(y, 0)],
    ),
  ],
  Tanh: unary(tf.tanh),
  Tile: [...unary((x) => tf.tile(x, [2, 3])), ...unary((x) => tf.broadcastTo(x, [2, 3, 4]), normal(3, 1))],
  Transpose: [
    ...unary((x) => tf.transpose(x, [2, 0, 3, 1]), normal(2, 3, 4, 5)),
    ...unary((x) => tf.transpose(tf.transpose(x, [1, 2, 0]), [0, 2, 1]), normal(2, 3, 4)),
    ...unary((x) => tf.transpose(x, [1, 0, 2]), normal(1, 3, 4)),
  ],
  Unpack: [0, 1].map((axis) => smooth({ x: normal(2, 3) }, ({ x }) => tf.unstack(x, axis))),
  UnsortedSegmentSum: [
    smooth(
      { x: normal(5, 3), i: ints(3, 0, 3, -1, 1) },
      ({ x, i }) => tf.unsortedSegmentSum(x as never, i as never, 4),
    ),
    forward(
      { x: normal(3), i: ints(0, 9, 0) },
      ({ x, i }) => tf.unsortedSegmentSum(x as never, i as never, 2),
    ),
  ],
  ZerosLike: unary(tf.zerosLike),
};

/** The case's outputs and, if it has them, the gradients of an uneven sum of those. */
export function programOf({ compute, differentiable }: Case): Program {
  return (inputs) => {
    const outputs = Object.fromEntries([compute(inputs)].flat().entries());
    if (!differentiable) return outputs;
    const uneven = (y: tf.Tensor) =>
      tf.tensor(Array.from({ length: y.size }, (_, i) => Math.sin(i + 1)), y.shape);
    const loss = () => tf.addN([compute(inputs)].flat().map((y) => tf.sum(tf.mul(y, uneven(y)))));
    const names = Object.keys(inputs).filter((name) => inputs[name].dtype === "float32");
    const gradients = tf.grads(loss)(names.map((name) => inputs[name]));
    return {
      ...outputs,
      ...Object.fromEntries(names.map((name, i) => [`gradient of ${name}`, gradients[i]])),
    };
  };
}
