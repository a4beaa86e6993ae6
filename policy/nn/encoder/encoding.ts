import { sum } from "../../../base/lists.ts";
import type { Encoding } from "../../../ranking/example.ts";
import { bytesOf } from "../../../storage/safetensors/numbers.ts";
import type { EncoderFolder } from "./folder.ts";

export type EncoderInput = readonly [text: string] | readonly [query: string, passage: string];

/**
 * A cross-encoder gives its logit as the score, and a vector of [2 * width]: the last layer's state of the first token,
 * then its mean over the passage's own tokens, which is zero if there are none. An embedder gives its sentence
 * embedding, [width].
 */
export type { Encoding };

/** Encodes inputs, wherever that is done. */
export type Encode = (inputs: readonly EncoderInput[]) => Promise<readonly Encoding[]>;

export interface Encoder {
  readonly folder: EncoderFolder;
  /** The most tokens of an input that it reads, special ones included. */
  readonly maxTokens: number;
  readonly encode: Encode;
}

/** Where each field of an encoding starts, in bytes. */
const FIELDS = { score: 0, truncated: 8, length: 12, start: 16, end: 20, vector: 24 } as const;

/** The bytes that `encodeEncodings` takes for an encoding whose vector has `length` values. */
export function encodedBytes(length: number): number {
  return FIELDS.vector + Float32Array.BYTES_PER_ELEMENT * length;
}

/** The encodings one after another, without loss. */
export function encodeEncodings(encodings: readonly Encoding[]): Uint8Array {
  const bytes = new Uint8Array(sum(encodings.map(({ vector }) => encodedBytes(vector.length))));
  const view = new DataView(bytes.buffer);
  let start = 0;
  for (const { score, vector, truncated, window = [0, 0] } of encodings) {
    view.setFloat64(start + FIELDS.score, score, true);
    view.setUint32(start + FIELDS.truncated, Number(truncated), true);
    view.setUint32(start + FIELDS.length, vector.length, true);
    view.setUint32(start + FIELDS.start, window[0], true);
    view.setUint32(start + FIELDS.end, window[1], true);
    bytes.set(bytesOf(vector), start + FIELDS.vector);
    start += encodedBytes(vector.length);
  }
  return bytes;
}

/** The results share no memory with `bytes`. @throws RangeError if they end within an encoding. */
export function decodeEncodings(bytes: Uint8Array): Encoding[] {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const encodings: Encoding[] = [];
  for (let start = 0, end; start < bytes.length; start = end) {
    end = start + encodedBytes(view.getUint32(start + FIELDS.length, true));
    if (end > bytes.length) throw new RangeError(`An encoding ends at byte ${end} of ${bytes.length}.`);
    const [from, to] = [FIELDS.start, FIELDS.end].map((field) => view.getUint32(start + field, true));
    encodings.push({
      score: view.getFloat64(start + FIELDS.score, true),
      vector: new Float32Array(new Uint8Array(bytes.subarray(start + FIELDS.vector, end)).buffer),
      truncated: view.getUint32(start + FIELDS.truncated, true) === 1,
      ...to > 0 && { window: [from, to] },
    });
  }
  return encodings;
}
