/** bfloat16 values, held as their bits. They are the upper halves of 32-bit floats. */
import type { Backend, DeviceTensor } from "./backend.ts";

export function widened(bits: Uint16Array): Float32Array {
  const wide = new Uint32Array(bits.length);
  for (let i = 0; i < bits.length; i++) wide[i] = bits[i] << 16;
  return new Float32Array(wide.buffer);
}

/** To the nearest value, and ties to even. */
export function rounded(values: Float32Array): Uint16Array {
  const wide = new Uint32Array(values.buffer, values.byteOffset, values.length);
  const bits = new Uint16Array(values.length);
  for (let i = 0; i < wide.length; i++) {
    bits[i] = Number.isNaN(values[i]) ? 0x7fc0 : (wide[i] + 0x7fff + ((wide[i] >>> 16) & 1)) >>> 16;
  }
  return bits;
}

export async function downloadBfloat16(backend: Backend, tensor: DeviceTensor): Promise<Uint16Array> {
  return await backend.bfloat16?.download(tensor) ?? rounded(await backend.download(tensor));
}
