/**
 * The C interface of the ONNX Runtime library that `onnxruntime-node` ships. That package's own binding copies every
 * output into a new buffer and gives each graph a memory arena of its own; the C interface does neither.
 */

import process from "node:process";
import manifest from "onnxruntime-node/package.json" with { type: "json" };
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { InputError } from "../../base/errors.ts";
import { addressOf, cString, functionAt, pin, skipDestructorsAtExit } from "../native.ts";

/** The address of an object that ONNX Runtime owns. */
export type Handle = bigint;

const API_VERSION = 20;
const FILE_NAMES: Readonly<Record<string, string>> = {
  linux: "libonnxruntime.so.1",
  darwin: "libonnxruntime.1.dylib",
  win32: "onnxruntime.dll",
};

function libraryFile(): string {
  const { platform, arch } = process;
  const path = `bin/napi-v6/${platform}/${arch}/${FILE_NAMES[platform]}`;
  const file = fileURLToPath(new URL(path, import.meta.resolve("onnxruntime-node/package.json")));
  if (existsSync(file)) return file;
  throw new InputError(
    `The cpu back end needs ONNX Runtime, and onnxruntime-node ${manifest.version} has none for ${platform} on ` +
      `${arch}. Set compute.backend to another back end.`,
  );
}

function openTable(): Deno.UnsafePointerView {
  // ONNX Runtime reads this as it loads. Every use of it goes through this module.
  Deno.env.set("ORT_DISABLE_TELEMETRY", "1");
  const file = libraryFile();
  pin(file);
  const library = Deno.dlopen(file, { OrtGetApiBase: { parameters: [], result: "pointer" } });
  const base = new Deno.UnsafePointerView(library.symbols.OrtGetApiBase()!);
  const getApi = functionAt(base, 0, { parameters: ["u32"], result: "pointer" });
  return new Deno.UnsafePointerView(getApi(API_VERSION)!);
}

const table = openTable();
const errorMessage = functionAt(table, 2, { parameters: ["u64"], result: "pointer" });
const releaseStatus = release(93);

type Argument = number | bigint | string | ArrayBufferView | null;

/** Wraps a function that returns a status, and throws if that is a failure. */
function checked(slot: number, ...parameters: Deno.NativeType[]): (...args: Argument[]) => void {
  const call = functionAt(table, slot, { parameters, result: "u64" }) as (...args: Argument[]) => Handle;
  return (...args) => {
    const status = call(...args);
    if (status === 0n) return;
    const message = Deno.UnsafePointerView.getCString(errorMessage(status)!);
    releaseStatus(status);
    throw new Error(`ONNX Runtime: ${message}`);
  };
}

/** Wraps a function that gives a handle through its last parameter. */
function creating(slot: number, ...parameters: Deno.NativeType[]): (...args: Argument[]) => Handle {
  const call = checked(slot, ...parameters, "buffer");
  const result = new BigUint64Array(new ArrayBuffer(8));
  return (...args) => {
    call(...args, result);
    return result[0];
  };
}

function release(slot: number): (handle: Handle) => void {
  return functionAt(table, slot, { parameters: ["u64"], result: "void" });
}

const GET_TENSOR_DATA = 51;

/** The numbers are indices into `OrtApi`, a table to which new versions only append. */
export const ort = {
  createEnv: creating(3, "i32", "buffer"),
  disableTelemetryEvents: checked(6, "u64"),
  createSessionFromArray: creating(8, "u64", "buffer", "u64", "u64"),
  run: checked(9, "u64", "u64", "buffer", "buffer", "u64", "buffer", "u64", "buffer"),
  createSessionOptions: creating(10),
  disableMemPattern: checked(17, "u64"),
  setGraphOptimizationLevel: checked(23, "u64", "i32"),
  setIntraOpNumThreads: checked(24, "u64", "i32"),
  createCustomOpDomain: creating(26, "buffer"),
  addCustomOp: checked(27, "u64", "u64"),
  addCustomOpDomain: checked(28, "u64", "u64"),
  createTensorWithData: creating(49, "u64", "u64", "u64", "buffer", "u64", "i32"),
  getTensorData: creating(GET_TENSOR_DATA, "u64"),
  createCpuMemoryInfo: creating(69, "i32", "i32"),
  releaseSession: release(95),
  releaseValue: release(96),
  releaseSessionOptions: release(100),
  releaseCustomOpDomain: release(101),
  addSessionConfigEntry: checked(130, "u64", "buffer", "buffer"),
  createAndRegisterAllocator: checked(144, "u64", "u64", "u64"),
  createArenaConfig: creating(164, "buffer", "buffer", "u64"),
};

/** The addresses of the functions that generated kernels call. */
export const KERNEL_CALLS = {
  getTensorData: table.getBigUint64(8 * GET_TENSOR_DATA),
  getInput: table.getBigUint64(8 * 90),
  getOutput: table.getBigUint64(8 * 91),
  parallelFor: table.getBigUint64(8 * 274),
};

const LOG_FATAL_ONLY = 4; // Failures reach us as statuses.
const ARENA_ALLOCATOR = 1;
/** The arena stops doubling at this size, since sooner or later it touches all that it has, needed or not. */
const ARENA_GROWTH = { key: cString("max_power_of_two_extend_bytes"), bytes: 2n ** 27n };

export const environment: Handle = ort.createEnv(LOG_FATAL_ONLY, cString("fgrpo"));
export const mainMemory: Handle = ort.createCpuMemoryInfo(ARENA_ALLOCATOR, 0);
ort.disableTelemetryEvents(environment);
try {
  // One arena serves every graph's temporaries and outputs, so memory does not grow with the number of graphs.
  const { key, bytes } = ARENA_GROWTH;
  const config = ort.createArenaConfig(BigUint64Array.of(addressOf(key)), BigUint64Array.of(bytes), 1);
  ort.createAndRegisterAllocator(environment, mainMemory, config);
} catch (error) {
  // The environment belongs to the process, and another worker may have come first.
  if (!String(error).includes("already")) throw error;
}
skipDestructorsAtExit();

/** One run of a loaded graph. It is all addresses, so any thread of the process can make it. */
export interface Call {
  readonly session: Handle;
  readonly inputNames: BigUint64Array;
  readonly inputs: BigUint64Array;
  readonly outputNames: BigUint64Array;
}

/** Blocks until the outputs are there. The caller owns them. */
export function makeCall({ session, inputNames, inputs, outputNames }: Call): BigUint64Array {
  const outputs = new BigUint64Array(outputNames.length);
  ort.run(session, 0n, inputNames, inputs, inputs.length, outputNames, outputs.length, outputs);
  return outputs;
}
