import { InputError } from "../../base/errors.ts";
import { Random } from "../../base/random.ts";
import { quote } from "../../base/text.ts";
import type { Shape } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import type { HostTensor, TensorSource } from "../../storage/safetensors/file.ts";

type Values = HostTensor["data"];

/** The standard deviation of a new model's matrices. */
const INITIAL_DEVIATION = 0.02;

/** A source whose tensors come from a function. The latest is kept, since a split weight is read part by part. */
export function generatedSource(
  shapes: ReadonlyMap<string, Shape>,
  values: (name: string, shape: Shape) => Values | Promise<Values>,
): TensorSource {
  let latest: { name: string; data: Values } | undefined;
  return {
    shapes,
    async read(name, { rows } = {}): Promise<HostTensor> {
      const shape = shapes.get(name) ?? [];
      if (!rows) return { shape, data: await values(name, shape) };
      if (latest?.name !== name) latest = { name, data: await values(name, shape) };
      const rowSize = elementCount(shape.slice(1));
      return {
        shape: shape.with(0, rows[1] - rows[0]),
        data: latest.data.slice(rows[0] * rowSize, rows[1] * rowSize),
      };
    },
  };
}

/** Seeded starting values for a new model or adapter. An adapter starts as no change, the way PEFT's does. */
export function initialWeights(shapes: ReadonlyMap<string, Shape>, seed: number): TensorSource {
  return generatedSource(shapes, (name, shape) => {
    const random = new Random(seed, "initial", name);
    const values = new Float32Array(elementCount(shape));
    if (shape.length === 1) return values.fill(1);
    if (name.endsWith(".lora_B.weight")) return values;
    if (name.endsWith(".lora_A.weight")) {
      return values.map(() => (2 * random.next() - 1) / Math.sqrt(shape[1]));
    }
    return values.map(() => INITIAL_DEVIATION * random.normal());
  });
}

/** @throws InputError, starting with `mismatch`, that names the first tensor missing, misshapen or left over. */
export function checkShapes(
  found: ReadonlyMap<string, Shape>,
  expected: ReadonlyMap<string, Shape>,
  mismatch: string,
): void {
  for (const [name, shape] of expected) {
    const actual = found.get(name);
    if (!actual) throw new InputError(`${mismatch}: the tensor "${name}" is missing.`);
    if (actual.join() !== shape.join()) {
      throw new InputError(`${mismatch}: "${name}" has shape [${actual}], where [${shape}] is needed.`);
    }
  }
  const extra = found.keys().find((name) => !expected.has(name));
  if (extra !== undefined) {
    throw new InputError(`${mismatch}: there is no use for the tensor ${quote(extra)}.`);
  }
}
