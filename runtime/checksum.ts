import { crc32 } from "node:zlib";

/** `crc32` takes less than 4 GiB at a time. */
const STRIDE = 2 ** 30;

/** The CRC-32 of `bytes`, as 8 hex digits. It catches damage, not forgery, and is fast enough for every step. */
export function checksumOf(bytes: Uint8Array): string {
  let crc = 0;
  for (let at = 0; at < bytes.length; at += STRIDE) crc = crc32(bytes.subarray(at, at + STRIDE), crc);
  return crc.toString(16).padStart(8, "0");
}
