import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { cudaToolkit, isForCuda } from "./install.ts";

/** A protobuf message, as pairs of a field's number and its value. */
type Message = readonly (readonly [number, number | string | Message])[];

const TRUE = 1;
const FALSE = 0;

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
  // An option here would override the user's flag.
  const overrides = Object.entries(flagsFor(library))
    .filter(([name]) => !Deno.env.get("XLA_FLAGS")?.includes(name))
    .map(([name, value]): Message => [[1, name], [2, [value === false ? [2, FALSE] : [1, value]]]]);
  return encode([[3, build], ...overrides.map((override) => [7, override] as const)]);
}

function flagsFor(library?: string): Record<string, string | false> {
  const toolkit = library && cudaToolkit(library);
  return {
    // Where XLA may skip a rounding to bfloat16, the sampler and the learner would round in different places.
    xla_allow_excess_precision: false,
    // XLA tunes Triton's matmul for each shape, which takes up to 10 seconds on 16 cores. cuBLAS needs no compiling.
    ...library && isForCuda(library) && { xla_gpu_enable_triton_gemm: false },
    // Left to itself, XLA looks in /usr/local/cuda first and never on the PATH.
    ...toolkit && { xla_gpu_cuda_data_dir: toolkit },
  };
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
