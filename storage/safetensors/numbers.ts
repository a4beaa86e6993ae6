import { rounded, widened } from "../../compute/bfloat16.ts";

/** The number formats that weights may be stored in, and the size of each. */
export const ELEMENT_BYTES = { F32: 4, F16: 2, BF16: 2 } as const;

export type Dtype = keyof typeof ELEMENT_BYTES;

/** Set in a table entry whose BF16 value is no finite F16 value. */
const OVERFLOW = 0x10000;

/** The F16 bits of each BF16 value. A look-up is several times faster than converting through a float. */
let halfOfBfloat: Uint32Array | undefined;

/** Stored numbers as 32-bit floats. May share `buffer`. */
export function toFloat32(buffer: ArrayBuffer, dtype: Dtype): Float32Array {
  if (dtype === "F32") return new Float32Array(buffer);
  if (dtype === "F16") return new Float32Array(new Float16Array(buffer));
  return widened(new Uint16Array(buffer));
}

/**
 * Turns BF16 into F16 in place; `undefined`, with `buffer` overwritten, if a value is too large. Exact from 2^-17 to
 * 65280; smaller magnitudes move by at most 2^-25.
 */
export function bfloatToHalf(buffer: ArrayBuffer): Float16Array | undefined {
  const table = halfOfBfloat ??= halfTable();
  const bits = new Uint16Array(buffer);
  let seen = 0;
  for (let i = 0; i < bits.length; i++) {
    const entry = table[bits[i]];
    seen |= entry;
    bits[i] = entry;
  }
  return seen & OVERFLOW ? undefined : new Float16Array(buffer);
}

function halfTable(): Uint32Array {
  const everyValue = Uint16Array.from({ length: 1 << 16 }, (_, bits) => bits);
  const halves = new Float16Array(toFloat32(everyValue.buffer, "BF16"));
  return Uint32Array.from(
    new Uint16Array(halves.buffer),
    (bits, i) => Number.isFinite(halves[i]) ? bits : OVERFLOW,
  );
}

/** The bytes of `values` in `dtype`, rounded to the nearest value and ties to even. */
export function toBytes(values: Float32Array, dtype: Dtype): Uint8Array {
  if (dtype === "F32") return bytesOf(values);
  if (dtype === "F16") return bytesOf(new Float16Array(values));
  return bytesOf(rounded(values));
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}
