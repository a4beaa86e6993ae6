import { InputError } from "../../base/errors.ts";
import type { Device } from "../../configs/schema/compute.ts";
import { withEnvironment } from "../environment.ts";
import { listVulkanGpus, vulkanEnvironment, type VulkanGpu } from "./gpus.ts";

/**
 * The adapter of that GPU, or for `"cpu"` one that computes in software. Never one for the other.
 * @throws InputError saying what to install.
 */
export function findAdapter(device: Device, threads?: number): Promise<GPUAdapter> {
  return device === "cpu" ? softwareAdapter(threads) : hardwareAdapter(device);
}

async function softwareAdapter(threads: number | undefined): Promise<GPUAdapter> {
  const variables = { ...vulkanEnvironment(), ...threads && { LP_NUM_THREADS: String(threads) } };
  const adapter = await request(variables, { forceFallbackAdapter: true });
  if (adapter) return adapter;
  throw new InputError(
    'The "webgpu" back end on the CPU needs a software Vulkan driver. On Debian and Ubuntu, install ' +
      "mesa-vulkan-drivers and libvulkan1.",
  );
}

async function hardwareAdapter(index: number): Promise<GPUAdapter> {
  const gpu = pick(await listVulkanGpus(), index);
  const adapter = await request(vulkanEnvironment(gpu), { powerPreference: "high-performance" });
  if (!adapter || adapter.info.isFallbackAdapter) throw missing(index, "none");
  if (gpu && adapter.info.description !== gpu.name) {
    throw new InputError(
      `GPU ${index} is ${gpu.name}, but WebGPU offers ${adapter.info.description}. ` +
        "Update that GPU's Vulkan driver, and unset MESA_VK_DEVICE_SELECT if it is set.",
    );
  }
  return adapter;
}

/** `undefined` leaves the choice to the system, which is right only for GPU 0. */
function pick(gpus: readonly VulkanGpu[] | undefined, index: number): VulkanGpu | undefined {
  if (gpus && index >= gpus.length) throw missing(index, gpus.map(({ name }) => name).join(", ") || "none");
  if (index === 0 || gpus?.[index].address) return gpus?.[index];
  throw new InputError(
    `WebGPU can choose GPU ${index} only on Linux, by its PCI address, through Mesa's device-select layer. ` +
      "Install mesa-vulkan-drivers, which holds that layer for every vendor, or use GPU 0.",
  );
}

function request(
  variables: Record<string, string>,
  options: GPURequestAdapterOptions,
): Promise<GPUAdapter | null> {
  return withEnvironment(variables, () => navigator.gpu.requestAdapter(options));
}

function missing(index: number, found: string): InputError {
  return new InputError(
    `WebGPU has no GPU ${index} (found: ${found}). On Linux, install libvulkan1 and the GPU's Vulkan driver: ` +
      'NVIDIA\'s own, or mesa-vulkan-drivers for AMD and Intel. To do without a GPU, set the device to "cpu".',
  );
}
