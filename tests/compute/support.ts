import assert from "node:assert/strict";
import { mapValues } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Backend, HostData, Program, Shape } from "../../compute/backend.ts";

export interface Values {
  readonly data: HostData;
  readonly shape: Shape;
}

const random = new Random("compute tests");
const sizeOf = (shape: Shape) => shape.reduce((size, length) => size * length, 1);

export const normal = (...shape: number[]): Values => ({
  data: Float32Array.from({ length: sizeOf(shape) }, () => random.normal()),
  shape,
});
export const positive = (...shape: number[]): Values => ({
  data: Float32Array.from({ length: sizeOf(shape) }, () => 0.1 + 3 * random.next()),
  shape,
});
export const below = (bound: number, ...shape: number[]): Values => ({
  data: Int32Array.from({ length: sizeOf(shape) }, () => random.below(bound)),
  shape,
});
export const floats = (...values: number[]): Values => ({
  data: Float32Array.from(values),
  shape: [values.length],
});
export const ints = (...values: number[]): Values => ({
  data: Int32Array.from(values),
  shape: [values.length],
});
export const half = ({ data, shape }: Values): Values => ({ data: new Float16Array(data), shape });

/** Runs a program from main memory to main memory, and leaves no tensor behind. */
export async function evaluate(backend: Backend, program: Program, inputs: Record<string, Values>) {
  using stack = new DisposableStack();
  const uploaded = mapValues(inputs, ({ data, shape }) => stack.use(backend.upload(data.slice(), shape)));
  const results: Record<string, { data: Float32Array; shape: Shape }> = {};
  for (const [name, output] of Object.entries(await backend.run(program, uploaded, undefined))) {
    results[name] = { data: await backend.download(stack.use(output)), shape: [...output.shape] };
  }
  return results;
}

export function assertClose(
  actual: Record<string, Values>,
  expected: Record<string, Values>,
  tolerance = 1e-5,
) {
  assert.deepEqual(mapValues(actual, ({ shape }) => shape), mapValues(expected, ({ shape }) => shape));
  for (const name in expected) {
    expected[name].data.forEach((wanted: number, index: number) => {
      const found = actual[name].data[index];
      const close = found === wanted || Math.abs(found - wanted) <= tolerance * (1 + Math.abs(wanted));
      assert.ok(close, `${name}[${index}] is ${found}, not ${wanted}`);
    });
  }
}

/** `assert.deepEqual` would run out of memory as it lays out the difference of two long arrays. */
export function assertEqualValues(actual: readonly Float32Array[], expected: readonly Float32Array[]) {
  assert.deepEqual(actual.map(({ length }) => length), expected.map(({ length }) => length));
  expected.forEach((values, array) => {
    const place = values.findIndex((value, index) => !Object.is(value, actual[array][index]));
    assert.equal(place, -1, `array ${array} has ${actual[array][place]} at ${place}, not ${values[place]}`);
  });
}
