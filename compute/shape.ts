import type { Shape } from "./backend.ts";

export function elementCount(shape: Shape): number {
  return shape.reduce((count, length) => count * length, 1);
}
