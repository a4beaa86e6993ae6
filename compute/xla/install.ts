import { existsSync, globSync } from "node:fs";
import { join, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { cachePath } from "../../base/files.ts";
import { nvidiaDriverVersion } from "../nvidia.ts";
import { fetchWheels, findPython, installInto, type InstallOptions } from "../wheels.ts";

/** NVIDIA's libraries come with their plugin, and ROCm's must be on the host. */
const PLUGINS = {
  cuda13: {
    version: "0.12.1",
    wheel: "jax-cuda13-plugin[with-cuda]",
    library: "jax_plugins/xla_cuda13/xla_cuda_plugin.so",
  },
  cuda12: {
    version: "0.12.1",
    wheel: "jax-cuda12-plugin[with-cuda]",
    library: "jax_plugins/xla_cuda12/xla_cuda_plugin.so",
  },
  rocm: {
    version: "0.12.0",
    wheel: "jax-rocm7-pjrt",
    library: "jax_plugins/xla_rocm7/xla_rocm_plugin.so",
  },
  cpu: { version: "0.0.1", wheel: "xla-cpu-pjrt", library: "xla_plugins/xla_cpu_pjrt/xla_cpu_pjrt.so" },
} as const;

export type PluginName = keyof typeof PLUGINS;

export const GPU_PLUGINS = ["cuda13", "cuda12", "rocm"] as const;

const FIRST_DRIVER_FOR_CUDA_13 = 580;

function folderOf(plugin: PluginName): string {
  return resolve(cachePath("xla", `${plugin}-${PLUGINS[plugin].version}`));
}

/** The plugin's library, if it has been installed. */
export function installedPlugin(plugin: PluginName): string | undefined {
  const path = join(folderOf(plugin), "wheels", PLUGINS[plugin].library);
  return existsSync(path) ? path : undefined;
}

/** NVRTC, if it came with the plugin in `library`. The plugin finds NVIDIA's other libraries by itself, but not this one. */
export function runtimeCompilers(library: string): string[] {
  const wheels = resolve(library, "../../..");
  return globSync("nvidia/*/lib/libnvrtc.so.*", { cwd: wheels }).map((path) => join(wheels, path));
}

/** The plugins that this host's GPU driver can run, the best first. */
export async function pluginsForDriver(): Promise<PluginName[]> {
  const nvidia = await nvidiaDriverVersion();
  if (nvidia === undefined) return existsSync("/dev/kfd") ? ["rocm"] : [];
  return nvidia >= FIRST_DRIVER_FOR_CUDA_13 ? ["cuda13", "cuda12"] : ["cuda12"];
}

/**
 * Fetches a PJRT plugin: by default the one for this host's GPU driver.
 * @returns the installation's folder.
 * @throws InputError if pip is missing, or there is no driver to choose by.
 */
export async function installXla(
  chosen: PluginName | undefined,
  options: InstallOptions = {},
): Promise<string> {
  if (Deno.build.os !== "linux") {
    throw new InputError('The "xla" back end runs on Linux only. Use "webgpu" on this system.');
  }
  const plugin = chosen ?? (await pluginsForDriver()).at(0);
  if (!plugin) {
    const advice = `Name a plugin with --plugin (${GPU_PLUGINS.join(", ")}), or use --cpu.`;
    throw new InputError(`This host has no driver for NVIDIA's or AMD's GPUs. ${advice}`);
  }
  const folder = folderOf(plugin);
  if (installedPlugin(plugin)) return folder;
  const python = await findPython();
  const { version, wheel } = PLUGINS[plugin];
  options.report?.(`Fetching XLA's ${plugin} plugin ${version} with pip`);
  await installInto(
    folder,
    options.signal,
    (staging) => fetchWheels(staging, python, [`${wheel}==${version}`]),
  );
  return folder;
}
