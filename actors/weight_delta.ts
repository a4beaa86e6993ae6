/**
 * The bfloat16 values that a step changed. Each takes three bytes: its distance from the previous change, and the XOR
 * of its old and new bits. So applying a delta twice undoes it.
 */
import { sum } from "../base/lists.ts";
import type { Shape } from "../compute/backend.ts";
import { encodeHeader } from "../storage/safetensors/header.ts";

const ENTRY_BYTES = 3;
/** A longer distance is bridged by entries that change nothing. */
const LONGEST_GAP = 255;
const LENGTH_BYTES = 4;

export function deltaOf(before: Uint16Array, after: Uint16Array): Uint8Array {
  // Only the pages that are written take memory.
  const delta = new Uint8Array(ENTRY_BYTES * after.length);
  let [end, last] = [0, 0];
  for (let i = 0; i < after.length; i++) {
    const flipped = before[i] ^ after[i];
    if (flipped === 0) continue;
    for (; i - last > LONGEST_GAP; last += LONGEST_GAP, end += ENTRY_BYTES) delta[end] = LONGEST_GAP;
    delta[end++] = i - last;
    delta[end++] = flipped;
    delta[end++] = flipped >> 8;
    last = i;
  }
  return delta.slice(0, end);
}

export function applyDelta(bits: Uint16Array, delta: Uint8Array): void {
  for (let at = 0, i = 0; at < delta.length; at += ENTRY_BYTES) {
    i += delta[at];
    bits[i] ^= delta[at + 1] | delta[at + 2] << 8;
  }
}

/** All tensors' deltas as one message, each after its length. */
export function joinDeltas(deltas: readonly Uint8Array[]): Uint8Array {
  const message = new Uint8Array(sum(deltas.map(({ length }) => LENGTH_BYTES + length)));
  let at = 0;
  for (const delta of deltas) {
    new DataView(message.buffer).setUint32(at, delta.length, true);
    message.set(delta, at + LENGTH_BYTES);
    at += LENGTH_BYTES + delta.length;
  }
  return message;
}

export function splitDeltas(message: Uint8Array): Uint8Array[] {
  const lengths = new DataView(message.buffer, message.byteOffset, message.length);
  const deltas: Uint8Array[] = [];
  for (let at = 0; at < message.length;) {
    const start = at + LENGTH_BYTES;
    at = start + lengths.getUint32(at, true);
    deltas.push(message.subarray(start, at));
  }
  return deltas;
}

/** The layout of these weights as a bfloat16 safetensors file. Checksums cover that file, and deltas follow its order. */
export function bfloat16File(shapes: ReadonlyMap<string, Shape>): { header: Uint8Array; names: string[] } {
  const names = [...shapes.keys()].sort();
  return {
    names,
    header: encodeHeader(names.map((name) => ({ name, shape: shapes.get(name)!, dtype: "BF16" }))),
  };
}
