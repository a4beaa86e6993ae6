import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import type { Shape } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { type Dtype, ELEMENT_BYTES } from "./numbers.ts";

/** The header's length comes first, as a 64-bit number. */
export const LENGTH_BYTES = 8;

/** The limit of the format's reference reader. */
const MAX_HEADER_BYTES = 100_000_000;

const METADATA_KEY = "__metadata__";
/** Older BERT checkpoints store 0, 1, 2, … as integers beside their weights. */
const POSITION_IDS = /(^|\.)embeddings\.position_ids$/;
const GIT_LFS_POINTER = "version ";

/** A tensor as a header describes it. */
export interface Described {
  readonly dtype: Dtype;
  readonly shape: Shape;
}

/** A tensor and where its bytes start, counted from the start of the file. */
export interface Located extends Described {
  readonly offset: number;
}

const size = z.int().min(0);
const entrySchema = z.object({
  dtype: z.string(),
  shape: z.array(size).max(16),
  data_offsets: z.tuple([size, size]),
});

export function byteCount({ dtype, shape }: Described): number {
  return elementCount(shape) * ELEMENT_BYTES[dtype];
}

/** The length and the header of a file whose tensors follow one another in the given order. */
export function encodeHeader(tensors: readonly (Described & { readonly name: string })[]): Uint8Array {
  let end = 0;
  const entries = tensors.map(({ name, dtype, shape }) => {
    const start = end;
    end += byteCount({ dtype, shape });
    return [name, { dtype, shape, data_offsets: [start, end] }];
  });
  // Transformers reads the framework's name from the metadata.
  const header = { [METADATA_KEY]: { format: "pt" }, ...Object.fromEntries(entries) };
  const json = new TextEncoder().encode(JSON.stringify(header));
  const padded = Math.ceil(json.length / LENGTH_BYTES) * LENGTH_BYTES;
  const bytes = new Uint8Array(LENGTH_BYTES + padded).fill(" ".charCodeAt(0));
  new DataView(bytes.buffer).setBigUint64(0, BigInt(padded), true);
  bytes.set(json, LENGTH_BYTES);
  return bytes;
}

/** Where the header ends, given a file's first bytes and its size. */
export function headerEnd(start: Uint8Array, fileBytes: number, place: string): number {
  if (fileBytes < LENGTH_BYTES) throw truncated(place, fileBytes, LENGTH_BYTES);
  if (new TextDecoder().decode(start.subarray(0, LENGTH_BYTES)) === GIT_LFS_POINTER) {
    throw new InputError(`${place} is a Git LFS pointer, not the weights. Run "git lfs pull" in its folder.`);
  }
  const length = new DataView(start.buffer, start.byteOffset).getBigUint64(0, true);
  if (length > MAX_HEADER_BYTES) throw damaged(place, "its header has an impossible length");
  const end = LENGTH_BYTES + Number(length);
  if (end > fileBytes) throw truncated(place, fileBytes, end);
  return end;
}

/** The tensors that `head`, a file up to the end of its header, describes. All of them lie within the file. */
export function decodeHeader(head: Uint8Array, fileBytes: number, place: string): Map<string, Located> {
  const tensors = new Map<string, Located>();
  let end = head.length;
  for (const [name, entry] of Object.entries(parseJson(head.subarray(LENGTH_BYTES), place))) {
    if (name === METADATA_KEY || POSITION_IDS.test(name)) continue;
    const tensor = locate(name, entry, head.length, place);
    tensors.set(name, tensor);
    end = Math.max(end, tensor.offset + byteCount(tensor));
  }
  if (end > fileBytes) throw truncated(place, fileBytes, end);
  return tensors;
}

function parseJson(bytes: Uint8Array, place: string): object {
  try {
    const value: unknown = JSON.parse(new TextDecoder().decode(bytes));
    if (typeof value === "object" && value !== null && !Array.isArray(value)) return value;
  } catch {
    // Reported below, like any other header that is no object.
  }
  throw damaged(place, "its header is not a JSON object");
}

function locate(name: string, entry: unknown, dataStart: number, place: string): Located {
  const quoted = JSON.stringify(name);
  const parsed = entrySchema.safeParse(entry);
  if (!parsed.success) throw damaged(place, `the entry of ${quoted} is malformed`);
  const { dtype, shape, data_offsets: [start, end] } = parsed.data;
  if (!isDtype(dtype)) {
    throw new InputError(
      `${place}: ${quoted} is stored as ${JSON.stringify(dtype)}. Use weights in F32, F16 or BF16.`,
    );
  }
  if (end - start !== byteCount({ dtype, shape })) {
    throw damaged(place, `the bytes of ${quoted} do not match its shape`);
  }
  return { dtype, shape, offset: dataStart + start };
}

function isDtype(name: string): name is Dtype {
  return Object.hasOwn(ELEMENT_BYTES, name);
}

export function truncated(place: string, actual: number, needed: number): InputError {
  return new InputError(
    `${place} is truncated: it has ${actual} bytes and needs ${needed}. Download or copy it again.`,
  );
}

function damaged(place: string, cause: string): InputError {
  return new InputError(`${place} is not a valid safetensors file: ${cause}. Download or copy it again.`);
}
