import type { BackendName, Device } from "../configs/schema/compute.ts";
import type { Backend } from "./backend.ts";
import { place } from "./placement.ts";

export interface BackendOptions {
  readonly backend: BackendName;
  /** Default: GPU 0 on a GPU back end. */
  readonly device?: Device;
  /** How many threads compute on the CPU. Default: one a core. */
  readonly threads?: number;
}

/**
 * Loads only the back end that is asked for, and never falls back to another back end or device.
 * @throws InputError saying what to install, if the back end or the device is missing.
 */
export async function openBackend(options: BackendOptions): Promise<Backend> {
  const { backend, device } = place(options.backend, options.device, "--device");
  const { threads } = options;
  switch (backend) {
    case "cpu":
      return await (await import("./cpu/backend.ts")).openCpuBackend({ threads });
    case "tensorflow":
      return await (await import("./tensorflow/backend.ts")).openTensorflowBackend(device, threads);
    case "webgpu":
      return await (await import("./webgpu/backend.ts")).openWebGpuBackend(device, threads);
  }
}
