import { grantedDevices } from "../base/cuda.ts";

export interface NvidiaGpu {
  /** Its index in `nvidia-smi`, and its UUID. `CUDA_VISIBLE_DEVICES` may name either. */
  readonly index: number;
  readonly uuid: string;
  readonly name: string;
  /** Unknown where the GPU shares the main memory. */
  readonly bytes?: number;
}

/**
 * The GPUs that this process may use, in the order in which a config counts them. None without NVIDIA's driver.
 * A granted device that `nvidia-smi` does not list, such as a part of a GPU, goes by the name that it was granted as.
 */
export async function listNvidiaGpus(): Promise<NvidiaGpu[]> {
  const all = parseGpus(await askDriver("index,uuid,memory.total,name"));
  const granted = Deno.env.get("CUDA_VISIBLE_DEVICES");
  if (granted === undefined || all.length === 0) return all;
  return grantedDevices(granted).map((id, index) =>
    all.find((gpu) => String(gpu.index) === id || gpu.uuid.startsWith(id)) ?? { index, uuid: id, name: id }
  );
}

/** Its major version, if there is a driver. */
export async function nvidiaDriverVersion(): Promise<number | undefined> {
  return parseInt(await askDriver("driver_version")) || undefined;
}

async function askDriver(columns: string): Promise<string> {
  try {
    const args = [`--query-gpu=${columns}`, "--format=csv,noheader,nounits"];
    const options = { args, stdin: "null", signal: AbortSignal.timeout(30_000) } as const;
    const { success, stdout } = await new Deno.Command("nvidia-smi", options).output();
    return success ? new TextDecoder().decode(stdout) : "";
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return "";
    throw error;
  }
}

function parseGpus(table: string): NvidiaGpu[] {
  return [...table.matchAll(/^(\d+), ([^,]+), ([^,]+), (.+)$/gm)].map(([, index, uuid, mebibytes, name]) => (
    { index: Number(index), uuid, name: name.trim(), bytes: Number(mebibytes) * 2 ** 20 || undefined }
  ));
}
