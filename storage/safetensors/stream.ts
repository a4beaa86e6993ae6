import type { Shape } from "../../compute/backend.ts";
import { byteCount, decodeHeader, headerEnd, LENGTH_BYTES, truncated } from "./header.ts";
import { toFloat32 } from "./numbers.ts";

/** A file in pieces of any size. */
export type Chunks = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

export interface StreamVisitor {
  /** Called before any tensor. */
  begin(shapes: ReadonlyMap<string, Shape>): void;
  /** A `Uint16Array` holds bfloat16. */
  tensor(name: string, values: Float32Array | Uint16Array): void;
}

/** Reads a safetensors file to its end as it arrives, holding one tensor in memory at a time. */
export async function visitSafetensors(chunks: Chunks, place: string, visitor: StreamVisitor): Promise<void> {
  const parser = parse(place, visitor);
  let [wanted, filled, total] = [parser.next().value, 0, 0];
  for await (let chunk of chunks) {
    total += chunk.length;
    while (wanted && filled + chunk.length >= wanted.length) {
      wanted.set(chunk.subarray(0, wanted.length - filled), filled);
      chunk = chunk.subarray(wanted.length - filled);
      [wanted, filled] = [parser.next().value, 0];
    }
    wanted?.set(chunk, filled);
    filled += chunk.length;
  }
  if (wanted) throw truncated(place, total, total - filled + wanted.length);
}

/** Yields each buffer that is to be filled with the file's next bytes. */
function* parse(place: string, visitor: StreamVisitor): Generator<Uint8Array, undefined> {
  const length = new Uint8Array(LENGTH_BYTES);
  yield length;
  const head = new Uint8Array(headerEnd(length, Infinity, place));
  yield head.subarray(LENGTH_BYTES);
  const tensors = [...decodeHeader(head, Infinity, place)].sort(([, a], [, b]) => a.offset - b.offset);
  visitor.begin(new Map(tensors.map(([name, { shape }]) => [name, shape])));
  let end = head.length;
  for (const [name, tensor] of tensors) {
    if (tensor.offset > end) yield new Uint8Array(tensor.offset - end);
    const buffer = new ArrayBuffer(byteCount(tensor));
    yield new Uint8Array(buffer);
    end = tensor.offset + buffer.byteLength;
    visitor.tensor(name, tensor.dtype === "BF16" ? new Uint16Array(buffer) : toFloat32(buffer, tensor.dtype));
  }
}
