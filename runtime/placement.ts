import process from "node:process";
import { availableParallelism } from "node:os";
import { grantedDevices } from "../base/cuda.ts";
import { InputError } from "../base/errors.ts";
import { PlacementError } from "./errors.ts";

/** What this host offers to actors. */
export interface Resources {
  /** Default: the cores that this process may use. */
  cpus?: number;
  /** Device ids. Default: those in `CUDA_VISIBLE_DEVICES`. */
  gpus?: string[];
}

/** What an actor reserves while it lives. A fraction of a GPU shares one; several are whole. */
export interface Demand {
  cpus?: number;
  gpus?: number;
}

/** Reserved resources, and the environment that shows an actor its share. Disposing it frees them. */
export interface Reservation extends Disposable {
  env: Record<string, string>;
}

/** Sums of fractions such as 3 × 1/3 may overshoot by this much. */
const TOLERANCE = 1e-9;

/** Counts this host's free CPUs and GPUs. It keeps count only, and enforces no limit. */
export class ResourceAllocator {
  #cpus: number;
  readonly #gpus: Map<string, number>;

  constructor(
    { cpus = availableParallelism(), gpus = grantedDevices(process.env.CUDA_VISIBLE_DEVICES ?? "") }:
      Resources = {},
  ) {
    this.#cpus = cpus;
    this.#gpus = new Map(gpus.map((id) => [id, 1]));
  }

  reserve(actor: string, { cpus = 0, gpus = 0 }: Demand): Reservation {
    if (!(cpus >= 0 && gpus >= 0) || (gpus > 1 && !Number.isInteger(gpus))) {
      throw new InputError(
        `${actor} asks for ${cpus} CPUs and ${gpus} GPUs. Give 0 or more, and whole GPUs above 1.`,
      );
    }
    if (cpus > this.#cpus + TOLERANCE) {
      throw new PlacementError(
        `${actor} needs ${cpus} CPUs, and ${+this.#cpus.toFixed(3)} are free on this host.`,
      );
    }
    const share = Math.min(gpus, 1);
    const devices = this.#chooseGpus(share, Math.ceil(gpus));
    if (devices.length < gpus) {
      throw new PlacementError(
        `${actor} needs ${gpus} GPUs, and too few of this host's ${this.#gpus.size} are free.`,
      );
    }
    const release = new DisposableStack();
    this.#adjust(-cpus, devices, -share);
    release.defer(() => this.#adjust(cpus, devices, share));
    const env = {
      ...(cpus > 0 && { OMP_NUM_THREADS: String(Math.ceil(cpus)) }),
      ...(gpus > 0 && { CUDA_VISIBLE_DEVICES: devices.join(",") }),
    };
    return { env, [Symbol.dispose]: () => release.dispose() };
  }

  /** Best fit: takes the fullest GPUs that have room, so that whole ones stay free. */
  #chooseGpus(share: number, count: number): string[] {
    const roomy = [...this.#gpus].filter(([, free]) => free + TOLERANCE >= share);
    return roomy.sort(([, a], [, b]) => a - b).slice(0, count).map(([id]) => id);
  }

  #adjust(cpus: number, devices: readonly string[], share: number): void {
    this.#cpus += cpus;
    for (const id of devices) this.#gpus.set(id, this.#gpus.get(id)! + share);
  }
}
