import protobuf from "protobufjs";
import { rounded } from "../bfloat16.ts";
import {
  absent,
  type Attributes,
  ELEMENT_TYPES,
  type ElementType,
  type Graph,
  type Node,
} from "../trace/graph.ts";
import { withOrderHints } from "./order.ts";
import { DOMAIN } from "./x64/kernel.ts";

/** The few fields of the ONNX format that we write. */
const Model = protobuf.parse(`
  syntax = "proto2";
  message Model { optional int64 irVersion = 1; optional Graph graph = 7; repeated OperatorSet operatorSets = 8; }
  message OperatorSet { optional string domain = 1; optional int64 version = 2; }
  message Graph {
    repeated Node nodes = 1; optional string name = 2; repeated Tensor constants = 5;
    repeated Value inputs = 11; repeated Value outputs = 12; repeated Value others = 13;
  }
  message Node {
    repeated string inputs = 1; repeated string outputs = 2; optional string op = 4;
    repeated Attribute attributes = 5; optional string domain = 7;
  }
  message Attribute {
    optional string name = 1; optional float f = 2; optional int64 i = 3; optional string s = 4;
    repeated int64 ints = 8; optional int32 type = 20;
  }
  message Tensor { repeated int64 shape = 1; optional int32 type = 2; optional string name = 8; optional bytes data = 9; }
  message Value { optional string name = 1; optional Type type = 2; }
  message Type { optional TensorType tensor = 1; }
  message TensorType { optional int32 type = 1; optional Shape shape = 2; }
  message Shape { repeated Axis axes = 1; }
  message Axis { optional int64 length = 1; }
`).root.lookupType("Model");

const OPERATOR_SETS = Object.entries({ "": 23, "com.microsoft": 1, [DOMAIN]: 1 })
  .map(([domain, version]) => ({ domain, version }));
const FLOAT_ATTRIBUTES = new Set(["epsilon"]);

const PACKERS: Readonly<Record<ElementType, (values: ArrayLike<number>) => ArrayBufferView>> = {
  bfloat16: (values) => rounded(Float32Array.from(values)),
  bool: (values) => new Uint8Array(values),
  float16: (values) => new Float16Array(values),
  float32: (values) => new Float32Array(values),
  float64: (values) => new Float64Array(values),
  int32: (values) => new Int32Array(values),
  int64: (values) => BigInt64Array.from(Array.from(values), BigInt),
};

function encodeAttributes(attributes: Attributes): object[] {
  return Object.entries(attributes).map(([name, value]) => {
    if (typeof value === "string") return { name, type: 3, s: value };
    if (typeof value !== "number") return { name, type: 7, ints: value };
    return FLOAT_ATTRIBUTES.has(name) ? { name, type: 1, f: value } : { name, type: 2, i: value };
  });
}

export interface EncodedGraph {
  readonly bytes: Uint8Array;
  readonly inputNames: readonly string[];
  readonly outputNames: readonly string[];
  /** The operators whose code must be generated, by their names in the model. */
  readonly generated: ReadonlyMap<string, Node>;
}

/** Writes `graph` as an ONNX model, without the nodes that no output needs. */
export function encode(graph: Graph): EncodedGraph {
  const nodes = withOrderHints(graph.outputs);
  const names = new Map(nodes.map((node, index) => [node, node === absent ? "" : `v${index}`]));
  const outputName = (node: Node, index: number): string => names.get(node) + (index > 0 ? `_${index}` : "");
  const nameOf = (node: Node): string =>
    node.op === "Output" ? outputName(node.inputs[0], Number(node.attributes.index)) : outputName(node, 0);
  const describe = (node: Node): object => ({
    name: nameOf(node),
    type: {
      tensor: { type: ELEMENT_TYPES[node.type], shape: { axes: node.shape.map((length) => ({ length })) } },
    },
  });
  const constants = nodes.filter((node) => node.values).map((node) => ({
    name: nameOf(node),
    shape: node.shape,
    type: ELEMENT_TYPES[node.type],
    data: new Uint8Array(PACKERS[node.type](node.values!).buffer),
  }));
  const alike = Map.groupBy(nodes.filter((node) => node.customCall), (node) => node.attributes.key);
  const operatorName = (node: Node): string =>
    node.customCall!.kernel.name + nameOf(alike.get(node.attributes.key)![0]);
  const operations = nodes.filter((node) => node.inputs.length > 0 && node.op !== "Output").map((node) => ({
    inputs: node.inputs.map(nameOf),
    outputs: (node.customCall?.outputs ?? [node.shape]).map((_, index) => outputName(node, index)),
    ...node.customCall ? { domain: DOMAIN, op: operatorName(node) } : {
      domain: node.op.split(".").slice(0, -1).join("."),
      op: node.op.split(".").at(-1),
      attributes: encodeAttributes(node.attributes),
    },
  }));
  // ONNX Runtime cannot infer these shapes.
  const others = nodes.filter((node) => node.customCall || node.op === "Output")
    .filter((node) => !graph.outputs.includes(node)).map(describe);
  const [inputs, outputs] = [graph.inputs.map(describe), graph.outputs.map(describe)];
  const bytes = Model.encode({
    irVersion: 10,
    operatorSets: OPERATOR_SETS,
    graph: { name: "program", nodes: operations, constants, inputs, outputs, others },
  }).finish();
  return {
    bytes,
    inputNames: graph.inputs.map(nameOf),
    outputNames: graph.outputs.map(nameOf),
    generated: new Map(alike.values().map(([node]) => [operatorName(node), node])),
  };
}
