/** What each operator of a traced graph becomes in StableHLO. */
import { mapValues, range } from "../../base/lists.ts";
import type { Node } from "../trace/graph.ts";
import { permutationOf } from "../trace/layout.ts";
import { MAT_MUL } from "../trace/matmul.ts";
import { type Builder, integerArray, type Reduction, type Value } from "./builder.ts";
import { type Signature, signatureOf } from "./signature.ts";

/** `operand` gives a node's input by its place. Inputs that only list axes or lengths are never asked for. */
type Lowering = (builder: Builder, node: Node, operand: (place: number) => Value) => Value;

const resultOf = ({ type, shape }: Node): Signature => signatureOf(type, shape);
const listIn = (node: Node, place: number): number[] => Array.from(node.inputs[place].values ?? []);

function elementwise(op: string, attributes?: Record<string, string>): Lowering {
  return (builder, node, operand) => {
    const operands = node.inputs.map((_, place) => builder.broadcast(operand(place), node.shape));
    return builder.emit(op, operands, [resultOf(node)], attributes)[0];
  };
}

const barrier = (builder: Builder, value: Value): Value => builder.op("optimization_barrier", [value]);

/**
 * XLA folds a vector that is added to a matmul into cuBLAS's call, and can get its length, axis or scale wrong there
 * (openxla/xla issues 46897 and 46110). A barrier keeps the two apart.
 */
const add: Lowering = (builder, node, operand) => {
  const hasVector = node.inputs.some(({ shape }) => shape.filter((length) => length > 1).length <= 1);
  const guarded = (place: number): Value =>
    hasVector && followsMatmul(node.inputs[place]) ? barrier(builder, operand(place)) : operand(place);
  return elementwise("stablehlo.add")(builder, node, guarded);
};

/** Whether XLA may fold `node` into a matmul. */
function followsMatmul({ op, inputs }: Node): boolean {
  return op === MAT_MUL ||
    ["Add", "Mul", "Reshape", "Shard", "Slice", "Transpose"].includes(op) && inputs.some(followsMatmul);
}

const ELEMENTWISE: Record<string, Lowering> = {
  ...mapValues({
    Abs: "abs",
    And: "and",
    Cast: "convert",
    Cos: "cosine",
    Div: "divide",
    Exp: "exponential",
    Floor: "floor",
    Log: "log",
    Log1p: "log_plus_one",
    Max: "maximum",
    Min: "minimum",
    Mul: "multiply",
    Not: "not",
    Or: "or",
    Pow: "power",
    Rsqrt: "rsqrt",
    Sigmoid: "logistic",
    Sin: "sine",
    Sqrt: "sqrt",
    Sub: "subtract",
    Tanh: "tanh",
    Where: "select",
  }, (op) => elementwise(`stablehlo.${op}`)),
  ...mapValues(
    { Equal: "EQ", Greater: "GT", GreaterOrEqual: "GE", Less: "LT", LessOrEqual: "LE" },
    (direction) =>
      elementwise("stablehlo.compare", {
        comparison_direction: `#stablehlo<comparison_direction ${direction}>`,
      }),
  ),
  Add: add,
  Erf: elementwise("chlo.erf"),
  Clip: (builder, node, operand) => builder.op("clamp", [1, 0, 2].map(operand), resultOf(node)),
  Relu: (builder, { type, shape }, operand) =>
    builder.op("maximum", [operand(0), builder.broadcast(builder.scalar(0, type), shape)]),
};

const LAYOUT: Record<string, Lowering> = {
  Constant: (builder, { values = [], shape, type }) => builder.constant(values, shape, type),
  Expand: (builder, { shape }, operand) => builder.broadcast(operand(0), shape),
  Reshape: (builder, { shape }, operand) => builder.reshape(operand(0), shape),
  Transpose: (builder, node, operand) =>
    builder.op("transpose", [operand(0)], resultOf(node), { permutation: integerArray(permutationOf(node)) }),
  Slice: (builder, node, operand) => builder.slice(operand(0), listIn(node, 1), node.shape),
  Concat: (builder, { inputs, attributes }, operand) =>
    builder.concat(range(inputs.length).map(operand), attributes.axis as number),
  Barrier: (builder, _, operand) => barrier(builder, operand(0)),
  Shard: (builder, { attributes }, operand) =>
    builder.sharded(operand(0), attributes.axis as number | undefined),
  Tile: (builder, node, operand) => {
    const [x, repeats] = [operand(0), listIn(node, 1)];
    const spaced = builder.reshape(x, x.shape.flatMap((length) => [1, length]));
    const repeated = builder.broadcast(spaced, x.shape.flatMap((length, axis) => [repeats[axis], length]));
    return builder.reshape(repeated, node.shape);
  },
  Gather: (builder, node, operand) => {
    const [x, indices, axis] = [operand(0), operand(1), node.attributes.axis as number];
    const offsets = range(node.shape.length).filter((own) =>
      own < axis || own >= axis + indices.shape.length
    );
    return builder.op("gather", [x, indices], resultOf(node), {
      dimension_numbers: `#stablehlo.gather<offset_dims = [${offsets}], collapsed_slice_dims = [${axis}], ` +
        `start_index_map = [${axis}], index_vector_dim = ${indices.shape.length}>`,
      slice_sizes: integerArray(x.shape.with(axis, 1)),
    });
  },
};

const matmul: Lowering = (builder, node, operand) => {
  const { transA, transB } = node.attributes;
  const batch = node.inputs[1].shape.length > 2 ? node.shape.slice(0, -2) : undefined;
  const [a, b] = [0, 1].map(operand).map((x) =>
    batch ? builder.broadcast(x, [...batch, ...x.shape.slice(-2)]) : x
  );
  const batchAxes = range(batch?.length ?? 0);
  // Below the highest precision, a GPU rounds 32-bit operands to 10 bits.
  const precision = `#stablehlo<precision ${a.type === "float32" ? "HIGHEST" : "DEFAULT"}>`;
  return builder.op("dot_general", [a, b], resultOf(node), {
    dot_dimension_numbers: `#stablehlo.dot<lhs_batching_dimensions = [${batchAxes}], ` +
      `rhs_batching_dimensions = [${batchAxes}], ` +
      `lhs_contracting_dimensions = [${a.shape.length - (transA ? 2 : 1)}], ` +
      `rhs_contracting_dimensions = [${b.shape.length - (transB ? 1 : 2)}]>`,
    precision_config: `[${precision}, ${precision}]`,
  });
};

const CONTRACTIONS: Record<string, Lowering> = {
  [MAT_MUL]: matmul,
  ...mapValues(
    { ReduceSum: "add", ReduceMax: "maximum", ReduceMin: "minimum" } as const,
    (op): Lowering => (builder, node, operand) => builder.reduce(op, operand(0), listIn(node, 1)),
  ),
  Softmax: (builder, { shape }, operand) => {
    const ofRow = (op: Reduction, x: Value): Value =>
      builder.broadcast(builder.reduce(op, x, [shape.length - 1]), shape);
    const powers = builder.op("exponential", [
      builder.op("subtract", [operand(0), ofRow("maximum", operand(0))]),
    ]);
    return builder.op("divide", [powers, ofRow("add", powers)]);
  },
  CumSum: (builder, node, operand) => {
    const { exclusive, reverse } = node.attributes;
    return builder.cumulativeSum(operand(0), listIn(node, 1)[0], {
      exclusive: !!exclusive,
      reverse: !!reverse,
    });
  },
  ScatterND: (builder, _, operand) => builder.scatter("add", operand(0), operand(1), operand(2)),
};

export const LOWERINGS: Readonly<Record<string, Lowering>> = { ...ELEMENTWISE, ...LAYOUT, ...CONTRACTIONS };
