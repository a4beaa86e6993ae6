import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { cudaToolkit } from "./install.ts";

/** A protobuf message, as pairs of a field's number and its value. */
type Message = readonly (readonly [number, number | string | Message])[];

const TRUE = 1;
const FALSE = 0;
const TOOLKIT_FLAG = "xla_gpu_cuda_data_dir";

/**
 * XLA's `CompileOptionsProto`, for one replica that is partitioned over the devices with these ids.
 * @param library The plugin's file.
 */
export function compileOptions(deviceIds: readonly number[], library?: string): Uint8Array {
  const isSharded = deviceIds.length > 1 ? TRUE : FALSE;
  const assignment: Message = [
    [1, 1], // replica_count
    [2, deviceIds.length], // computation_count
    ...deviceIds.map((id) => [3, [[1, id]]] as const), // computation_devices
  ];
  const build: Message = [
    [1, -1], // device_ordinal: none
    [4, 1], // num_replicas
    [5, deviceIds.length], // num_partitions
    [6, isSharded], // use_spmd_partitioning
    [9, assignment],
    [19, isSharded], // use_shardy_partitioner
  ];
  // Where XLA may skip a rounding to bfloat16, the sampler and the learner would round in different places.
  const exactRounding: Message = [[1, "xla_allow_excess_precision"], [2, [[2, FALSE]]]];
  // Left to itself, XLA looks in /usr/local/cuda first and never on the PATH. An option here would override the user's flag.
  const toolkit = library && !Deno.env.get("XLA_FLAGS")?.includes(TOOLKIT_FLAG) && cudaToolkit(library);
  const overrides: Message[] = toolkit
    ? [exactRounding, [[1, TOOLKIT_FLAG], [2, [[1, toolkit]]]]]
    : [exactRounding];
  return encode([[3, build], ...overrides.map((override) => [7, override] as const)]);
}

function encode(message: Message): Uint8Array {
  const writer = new BinaryWriter();
  for (const [field, value] of message) {
    if (typeof value === "number") writer.tag(field, WireType.Varint).int64(value);
    else if (typeof value === "string") writer.tag(field, WireType.LengthDelimited).string(value);
    else writer.tag(field, WireType.LengthDelimited).bytes(encode(value));
  }
  return writer.finish();
}
