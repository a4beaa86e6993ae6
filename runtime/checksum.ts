import { createReadStream } from "node:fs";
import { crc32 } from "node:zlib";

/** `crc32` takes less than 4 GiB at a time. */
const STRIDE = 2 ** 30;
const READ_BYTES = 2 ** 20;

/** {@link checksumOf}, for bytes that come in pieces. */
export class Checksum {
  #crc = 0;

  add(bytes: Uint8Array): this {
    for (let at = 0; at < bytes.length; at += STRIDE) {
      this.#crc = crc32(bytes.subarray(at, at + STRIDE), this.#crc);
    }
    return this;
  }

  get text(): string {
    return this.#crc.toString(16).padStart(8, "0");
  }
}

/** The CRC-32 of `bytes`, as 8 hex digits. It catches damage, not forgery, and is fast enough for every step. */
export function checksumOf(bytes: Uint8Array): string {
  return new Checksum().add(bytes).text;
}

export async function checksumOfFile(path: string): Promise<string> {
  const checksum = new Checksum();
  for await (const chunk of createReadStream(path, { highWaterMark: READ_BYTES })) checksum.add(chunk);
  return checksum.text;
}
