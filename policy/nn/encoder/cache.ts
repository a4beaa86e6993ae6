/**
 * Encodings on disk. Each writer appends to a file of its own, so none needs a lock. A file is a list of entries of one
 * size: the hash of an input, its encoding, and a checksum of both.
 */
import { Buffer } from "node:buffer";
import { hash, randomUUID } from "node:crypto";
import { mkdirSync, statSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { messageOf } from "../../../base/errors.ts";
import { cachePath } from "../../../base/files.ts";
import {
  decodeEncodings,
  encodedBytes,
  encodeEncodings,
  type EncoderInput,
  type Encoding,
} from "./encoding.ts";
import { type EncoderFolder, vectorWidth } from "./folder.ts";

/** Raise it when the layout of an entry changes, or what an encoding holds. */
const FORMAT = 2;
const SUFFIX = ".encodings";
const KEY_BYTES = 32;
const CHECKSUM_BYTES = 4;
const ENTRIES_PER_READ = 1024;

interface Place {
  readonly path: string;
  readonly offset: number;
}

function keyOf(input: EncoderInput): string {
  return hash("sha256", JSON.stringify(input), "hex");
}

/** The key of an entry, unless the entry is damaged. */
function keyIn(entry: Buffer): string | undefined {
  const end = entry.length - CHECKSUM_BYTES;
  return crc32(entry.subarray(0, end)) === entry.readUInt32LE(end)
    ? entry.toString("hex", 0, KEY_BYTES)
    : undefined;
}

/** Runs `read` on a file. One that is gone or unreadable only gives misses. */
function reading(path: string, read: (file: Deno.FsFile) => void): void {
  try {
    using file = Deno.openSync(path);
    read(file);
  } catch {
    // Its inputs are encoded again.
  }
}

/** Fills as much of `target` as the file has from `offset` on, and says how much that is. */
function readAt(file: Deno.FsFile, target: Uint8Array, offset: number): number {
  file.seekSync(offset, Deno.SeekMode.Start);
  let filled = 0;
  while (filled < target.length) {
    const count = file.readSync(target.subarray(filled));
    if (count === null) break;
    filled += count;
  }
  return filled;
}

/** Encodings by one model, token limit and arithmetic. It keeps no file open, and sees what was written before `open`. */
export class EncodingCache {
  readonly #places = new Map<string, Place>();
  readonly #entryBytes: number;
  /** The file that it appends to. There is none after a write has failed, which may have left part of an entry. */
  #ownFile?: string;

  private constructor(readonly path: string, private readonly vectorLength: number) {
    this.#entryBytes = KEY_BYTES + encodedBytes(vectorLength) + CHECKSUM_BYTES;
    this.#ownFile = join(path, randomUUID() + SUFFIX);
  }

  /** @param arithmetic Names the back end and the precision that encode, since each rounds in its own way. */
  static async open(folder: EncoderFolder, maxTokens: number, arithmetic: string): Promise<EncodingCache> {
    const limit = Math.min(maxTokens, folder.maxTokens);
    const path = cachePath("encodings", `v${FORMAT}`, `${folder.fingerprint}-${limit}-${arithmetic}`);
    const cache = new EncodingCache(path, vectorWidth(folder));
    const names = await readdir(path).catch(() => []);
    for (const name of names.filter((name) => name.endsWith(SUFFIX)).sort()) cache.#index(join(path, name));
    return cache;
  }

  /** Each input's encoding, or `undefined` if it is not there or is damaged. */
  // deno-lint-ignore require-await -- many small reads are several times faster without the event loop
  async get(inputs: readonly EncoderInput[]): Promise<(Encoding | undefined)[]> {
    const encodings = new Array<Encoding | undefined>(inputs.length).fill(undefined);
    const wanted = inputs.map(keyOf).flatMap((key, index) => {
      const place = this.#places.get(key);
      return place ? [{ key, index, ...place }] : [];
    });
    const entry = Buffer.alloc(this.#entryBytes);
    for (const [path, entries] of Map.groupBy(wanted, ({ path }) => path)) {
      reading(path, (file) => {
        for (const { key, index, offset } of entries) {
          if (readAt(file, entry, offset) < entry.length || keyIn(entry) !== key) continue;
          [encodings[index]] = decodeEncodings(entry.subarray(KEY_BYTES, -CHECKSUM_BYTES));
        }
      });
    }
    return encodings;
  }

  /** If the cache cannot be written, it says so once on standard error, and stores no more. */
  // deno-lint-ignore require-await -- a write that never yields cannot overlap with another
  async put(inputs: readonly EncoderInput[], encodings: readonly Encoding[]): Promise<void> {
    if (
      inputs.length !== encodings.length ||
      encodings.some(({ vector }) => vector.length !== this.vectorLength)
    ) {
      throw new RangeError(`Each input needs one encoding, with a vector of ${this.vectorLength} values.`);
    }
    const path = this.#ownFile;
    if (!path || inputs.length === 0) return;
    const keys = inputs.map(keyOf);
    const bytes = Buffer.concat(keys.map((key, index) => this.#entryOf(key, encodings[index])));
    try {
      mkdirSync(this.path, { recursive: true });
      // `appendFileSync` would ignore the umask.
      Deno.writeFileSync(path, bytes, { append: true });
      const start = statSync(path).size - bytes.length;
      keys.forEach((key, index) => this.#places.set(key, { path, offset: start + index * this.#entryBytes }));
    } catch (error) {
      this.#ownFile = undefined;
      console.error(
        `Encodings are not being cached in ${this.path}: ${messageOf(error)}. ` +
          "Set FGRPO_CACHE to a folder that can be written.",
      );
    }
  }

  #entryOf(key: string, encoding: Encoding): Buffer {
    const entry = Buffer.alloc(this.#entryBytes);
    const end = entry.length - CHECKSUM_BYTES;
    entry.write(key, "hex");
    entry.set(encodeEncodings([encoding]), KEY_BYTES);
    entry.writeUInt32LE(crc32(entry.subarray(0, end)), end);
    return entry;
  }

  #index(path: string): void {
    const size = this.#entryBytes;
    const block = Buffer.allocUnsafe(ENTRIES_PER_READ * size);
    reading(path, (file) => {
      for (let offset = 0, filled = block.length; filled === block.length; offset += filled) {
        filled = readAt(file, block, offset);
        for (let start = 0; start + size <= filled; start += size) {
          const key = keyIn(block.subarray(start, start + size));
          if (key) this.#places.set(key, { path, offset: offset + start });
        }
      }
    });
  }
}
