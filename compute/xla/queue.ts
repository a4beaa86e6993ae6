import type { Client } from "./client.ts";
import { DiskCache } from "./disk_cache.ts";
import { type Call, Launch } from "./launch.ts";
import type { Handle } from "./pjrt.ts";
import type { Contents } from "./tensor.ts";

/** How many executables stay loaded. The one unused for longest goes first. */
const MOST_EXECUTABLES = 1024;

/**
 * Holds calls back until `flush`. By then the caller has disposed of what it no longer needs, so XLA can drop those
 * outputs and compute in the memory of those inputs.
 */
export class Queue implements AsyncDisposable {
  readonly #disk: DiskCache;
  readonly #executables = new Map<string, Handle>();
  readonly #calls: Call[] = [];
  readonly #queuedInputs = new Set<Contents>();

  constructor(private readonly client: Client) {
    this.#disk = new DiskCache(client);
  }

  add(call: Call): void {
    this.#calls.push(call);
    for (const input of call.inputs) this.#queuedInputs.add(input);
  }

  /** Frees `contents` as soon as no queued call reads them. */
  release(contents: Contents): void {
    contents.isLive = false;
    if (!this.#queuedInputs.has(contents)) this.#free(contents);
  }

  /** Launches all queued calls as one module. */
  async flush(): Promise<void> {
    if (this.#calls.length === 0) return;
    const launch = new Launch(this.#calls.splice(0));
    try {
      if (launch.outputs.length === 0) return;
      const executable = await this.#executableOf(launch);
      const signatures = launch.outputs.map(({ signature }) => signature);
      const made = this.client.launch(executable, launch.inputs.map(buffersOf), signatures);
      launch.outputs.forEach((output, place) => output.buffers = made[place]);
    } finally {
      this.#queuedInputs.clear();
      for (const contents of [...launch.inputs, ...launch.outputs]) {
        if (!contents.isLive) this.#free(contents);
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.flush();
    for (const executable of this.#executables.values()) this.client.unload(executable);
    this.#executables.clear();
    await this.#disk.prune();
  }

  async #executableOf(launch: Launch): Promise<Handle> {
    const executable = this.#executables.get(launch.key) ??
      await this.#disk.compile(launch.module(this.client.deviceCount));
    this.#executables.delete(launch.key);
    this.#executables.set(launch.key, executable);
    if (this.#executables.size > MOST_EXECUTABLES) {
      const [[key, oldest]] = this.#executables;
      this.#executables.delete(key);
      this.client.unload(oldest);
    }
    return executable;
  }

  #free(contents: Contents): void {
    if (contents.buffers) this.client.free(contents.buffers);
    contents.buffers = undefined;
  }
}

export function buffersOf({ buffers }: Contents): NonNullable<Contents["buffers"]> {
  if (!buffers) throw new Error("A tensor has no values, since its program failed.");
  return buffers;
}
