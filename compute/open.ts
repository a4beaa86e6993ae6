import type { BackendName, Device, Precision } from "../configs/schema/compute.ts";
import type { EncoderPrecision } from "../configs/schema/model.ts";
import type { Backend } from "./backend.ts";
import { chooseSet, precisionOn } from "./cpu/x64/processor.ts";
import { place } from "./placement.ts";

export interface BackendOptions {
  readonly backend: BackendName;
  /** Default: GPU 0 on a GPU back end. */
  readonly device?: Device;
  /** On `xla`: all devices that share the work, of which `device` is the first. */
  readonly devices?: readonly Device[];
  /** How many threads compute on the CPU. Default: one a core. */
  readonly threads?: number;
  /** A back end that lacks it says so on standard error, and computes in `float32`. Default: `float32`. */
  readonly precision?: Precision;
}

/** The precision that a back end on this machine can give, and a warning if that is not what `options` ask for. */
export function effectivePrecision(
  { backend, precision: wanted = "float32" }: BackendOptions,
): { precision: Precision; warning?: string } {
  const precision = backend === "xla" || (backend === "cpu" && chooseSet() !== "none") ? wanted : "float32";
  if (precision === wanted) return { precision };
  const lack = backend === "cpu"
    ? "generated kernels on a processor with AVX2"
    : 'the "xla" or "cpu" back end';
  return { precision, warning: `warning: bfloat16 needs ${lack}. Computing in float32.` };
}

/** Names how a back end on this machine computes an encoder. Results under one name have the same rounding. */
export function encoderArithmetic(backend: BackendName, wanted: EncoderPrecision): string {
  if (backend !== "cpu") return backend;
  const kernels = chooseSet();
  return `cpu-${kernels === "none" ? "plain" : wanted === "int8" ? wanted : precisionOn(kernels, wanted)}`;
}

/**
 * Loads only the back end that is asked for, and never falls back to another back end or device.
 * @throws InputError saying what to install, if the back end or the device is missing.
 */
export async function openBackend(options: BackendOptions): Promise<Backend> {
  const { backend, device } = place(options.backend, options.device, "--device");
  const { threads, devices } = options;
  const placement = { backend, device, devices };
  const { precision, warning } = effectivePrecision(options);
  if (warning) console.error(warning);
  switch (backend) {
    case "cpu":
      return await (await import("./cpu/backend.ts")).openCpuBackend({ threads, precision });
    case "xla":
      return await (await import("./xla/open.ts")).openXlaBackend(placement, precision, threads);
    case "tensorflow":
      return await (await import("./tensorflow/backend.ts")).openTensorflowBackend(device, threads);
    case "webgpu":
      return await (await import("./webgpu/backend.ts")).openWebGpuBackend(device, threads);
  }
}
