/** Compiled executables on disk, shared by all processes of a host. */
import { createHash } from "node:crypto";
import { mkdir, readdir, readFile, rm, stat, utimes } from "node:fs/promises";
import { cpus } from "node:os";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { messageOf } from "../../base/errors.ts";
import { cachePath, writeAtomically } from "../../base/files.ts";
import type { Client } from "./client.ts";
import type { Handle } from "./pjrt.ts";

/** Past this size, the executables that have been unused for longest are removed. */
const MOST_BYTES = 4 * 2 ** 30;
const CHECKSUM_BYTES = 4;

export class DiskCache {
  /** Everything besides the module that the compiler's output depends on. */
  readonly #target: string;
  #isWritable = true;

  constructor(private readonly client: Client) {
    this.#target = JSON.stringify([client.fingerprint, Deno.env.get("XLA_FLAGS"), cpus()[0]?.model]);
  }

  /** The executable of a module: an earlier one if it is intact, else a new one. */
  async compile(module: string): Promise<Handle> {
    const path = join(this.#folder, createHash("sha256").update(this.#target).update(module).digest("hex"));
    const earlier = await this.#load(path).catch(() => undefined);
    if (earlier !== undefined) return earlier;
    const executable = this.client.compile(module);
    if (this.#isWritable) {
      await this.#store(path, executable).catch((error) => {
        this.#isWritable = false;
        console.error(`warning: compiled programs cannot be kept in ${this.#folder}: ${messageOf(error)}`);
      });
    }
    return executable;
  }

  async prune(mostBytes = MOST_BYTES): Promise<void> {
    const files: { path: string; size: number; mtimeMs: number }[] = [];
    for (const name of await readdir(this.#folder).catch(() => [])) {
      const path = join(this.#folder, name);
      // Another process may have removed it.
      await stat(path).then(({ size, mtimeMs }) => files.push({ path, size, mtimeMs }), () => {});
    }
    let total = 0;
    for (const { path, size } of files.sort((a, b) => b.mtimeMs - a.mtimeMs)) {
      if ((total += size) > mostBytes) await rm(path).catch(() => {});
    }
  }

  get #folder(): string {
    return cachePath("xla", "executables");
  }

  /** A file holds machine code, so it is run only if its checksum is right. */
  async #load(path: string): Promise<Handle | undefined> {
    const file = await readFile(path);
    const bytes = file.subarray(CHECKSUM_BYTES);
    if (file.readUInt32LE() !== crc32(bytes)) return undefined;
    await utimes(path, new Date(), new Date()).catch(() => {});
    return this.client.deserialize(bytes);
  }

  async #store(path: string, executable: Handle): Promise<void> {
    const bytes = this.client.serialize(executable);
    await mkdir(this.#folder, { recursive: true, mode: 0o700 });
    await writeAtomically(path, [new Uint8Array(Uint32Array.of(crc32(bytes)).buffer), bytes]);
  }
}
