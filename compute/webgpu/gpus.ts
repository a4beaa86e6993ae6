/** A GPU as Vulkan lists it. */
export interface VulkanGpu {
  readonly name: string;
  /** Its PCI address, such as `0000:41:00.0`, if the driver tells it. */
  readonly address?: string;
}

/** What to set while Vulkan looks for devices. */
export function vulkanEnvironment(gpu?: VulkanGpu): Record<string, string> {
  if (Deno.build.os !== "linux") return {};
  return {
    // OpenGL would offer the same GPUs again, out of the reach of Mesa's layer.
    DENO_WEBGPU_BACKEND: "vulkan",
    // Mesa looks for a Wayland display, and prints an error for every process unless this is some path.
    XDG_RUNTIME_DIR: Deno.env.get("XDG_RUNTIME_DIR") || "/dev/null",
    ...gpu?.address && {
      DRI_PRIME: `pci-${gpu.address.replace(/[:.]/g, "_")}`,
      MESA_VK_DEVICE_SELECT_FORCE_DEFAULT_DEVICE: "1",
    },
  };
}

/**
 * WebGPU can neither list adapters nor ask for a certain one. Mesa's device-select layer does both, for every
 * vendor's Vulkan driver. It ends the process that it prints the list for, so a child asks.
 * @returns the GPUs in the order in which a config counts them, or `undefined` without that layer.
 */
export async function listVulkanGpus(): Promise<VulkanGpu[] | undefined> {
  if (Deno.build.os !== "linux") return undefined;
  const { stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["eval", "--no-config", "await navigator.gpu.requestAdapter()"],
    env: { ...vulkanEnvironment(), MESA_VK_DEVICE_SELECT: "list" },
    stdin: "null",
    signal: AbortSignal.timeout(60_000),
  }).output();
  return parseDeviceList(new TextDecoder().decode(stderr));
}

/** Reads the layer's list. Discrete GPUs come first, each kind by address; a software device is no GPU. */
export function parseDeviceList(text: string): VulkanGpu[] | undefined {
  if (!text.includes("selectable devices:")) return undefined;
  const lines = [
    ...text.matchAll(/^ +GPU \d+: \w+:\w+ "(.*)" (discrete|integrated|virtual) GPU(?: (\S+))?/gm),
  ];
  const key = ([, , kind, address = ""]: RegExpMatchArray): string => `${kind} ${address}`;
  return lines.sort((a, b) => key(a).localeCompare(key(b))).map(([, name, , address]) => ({ name, address }));
}
