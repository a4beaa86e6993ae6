/** Safetensors files in memory, through the product's header and number formats. */
import { sum } from "../../base/lists.ts";
import type { HostTensor } from "../../storage/safetensors/file.ts";
import { byteCount, decodeHeader, encodeHeader, headerEnd } from "../../storage/safetensors/header.ts";
import { bytesOf, toFloat32 } from "../../storage/safetensors/numbers.ts";

/** Equal tensors give equal bytes, in whatever order they are given. */
export function encodeSafetensors(tensors: Readonly<Record<string, HostTensor>>): Uint8Array {
  const entries = Object.keys(tensors).sort().map((name) => {
    const { shape, data } = tensors[name];
    return { name, shape, data, dtype: data instanceof Float16Array ? "F16" as const : "F32" as const };
  });
  const parts = [encodeHeader(entries), ...entries.map(({ data }) => bytesOf(data))];
  const bytes = new Uint8Array(sum(parts.map((part) => part.length)));
  let offset = 0;
  for (const part of parts) {
    bytes.set(part, offset);
    offset += part.length;
  }
  return bytes;
}

/** Copies of the tensors in `bytes`: F16 as it is, all else as 32-bit floats. `place` names the bytes in errors. */
export function decodeSafetensors(bytes: Uint8Array, place: string): Record<string, HostTensor> {
  const head = bytes.subarray(0, headerEnd(bytes, bytes.length, place));
  return Object.fromEntries([...decodeHeader(head, bytes.length, place)].map(([name, tensor]) => {
    const { dtype, shape, offset } = tensor;
    const { buffer } = new Uint8Array(bytes.subarray(offset, offset + byteCount(tensor)));
    return [name, { shape, data: dtype === "F16" ? new Float16Array(buffer) : toFloat32(buffer, dtype) }];
  }));
}
