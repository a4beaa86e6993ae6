import type { HostData, Shape } from "./backend.ts";

export function elementCount(shape: Shape): number {
  return shape.reduce((count, length) => count * length, 1);
}

export function storedTypeOf(data: HostData): "float32" | "int32" | "float16" {
  return data instanceof Float32Array ? "float32" : data instanceof Int32Array ? "int32" : "float16";
}

export function checkFilled(values: number, shape: Shape): void {
  if (values !== elementCount(shape)) throw new Error(`${values} values do not fill the shape [${shape}].`);
}

/** @throws RangeError unless these are fit for `Backend.write`. */
export function checkWrite(target: Shape, source: Shape, axis: number, offset: number): void {
  const fits = source.length === target.length && offset >= 0 && offset + source[axis] <= target[axis] &&
    source.every((length, index) => index === axis || length === target[index]);
  if (!fits) throw new RangeError(`[${source}] does not fit in [${target}] from ${offset} on axis ${axis}.`);
}
