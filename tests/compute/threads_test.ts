import assert from "node:assert/strict";
import * as fc from "fast-check";
import type { Program } from "../../compute/backend.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { rmsNorm } from "../../compute/fused.ts";
import { tf } from "../../compute/tfjs.ts";
import { assertEqualValues, below, evaluate, normal, positive, type Values } from "./support.ts";

/** Small graphs get one thread whatever is allowed, so each program comes with a product that is worth more. */
const ballast = normal(128, 128);

async function assertSameBits(program: Program, inputs: Record<string, Values>, counts = [2, 3, 7]) {
  const weighted: Program = (tensors) => ({
    ...program(tensors),
    ballast: tf.matMul(tensors.ballast, tensors.ballast),
  });
  const bitsOn = async (threads: number) => {
    await using backend = await openCpuBackend({ threads });
    return await evaluate(backend, weighted, { ...inputs, ballast });
  };
  const expected = await bitsOn(1);
  for (const threads of counts) {
    for (const [name, { data }] of Object.entries(await bitsOn(threads))) {
      const place = data.findIndex((value, index) => !Object.is(value, expected[name].data[index]));
      assert.equal(place, -1, `${name} differs on ${threads} threads`);
    }
  }
}

Deno.test("a product has the same bits on any number of threads", async () => {
  const side = fc.constantFrom(1, 2, 3, 8, 13, 16, 17, 24, 40, 64, 65, 100, 130, 150, 192, 330);
  const sizes = fc.record({
    batch: fc.constantFrom([], [], [2], [3]),
    rows: side,
    columns: side,
    depth: fc.constantFrom(5, 128, 129, 300, 1100, 2600),
    transA: fc.constantFrom(false, false, true),
    transB: fc.boolean(),
    threads: fc.constantFrom(2, 2, 3, 5, 16),
  });
  const source = normal(3 * 330 * 2600).data;
  const matrix = (shape: number[], from: number) => ({
    data: source.subarray(from, from + shape.reduce((size, length) => size * length)),
    shape,
  });
  const property = fc.asyncProperty(
    sizes,
    async ({ batch, rows, columns, depth, transA, transB, threads }) => {
      const a = matrix([...batch, ...transA ? [depth, rows] : [rows, depth]], 0);
      const b = matrix([...batch, ...transB ? [columns, depth] : [depth, columns]], 0);
      await assertSameBits(({ a, b }) => ({ product: tf.matMul(a, b, transA, transB) }), { a, b }, [threads]);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 200, endOnFailure: true });
});

Deno.test("reductions have the same bits on any number of threads", async () => {
  for (const shape of [[1, 301, 1003], [37, 5, 1501], [1501, 67, 3], [3, 40001, 2]]) {
    await assertSameBits(({ x }) => ({
      ...Object.fromEntries([0, 1, 2, [0, 2], [0, 1, 2]].map((axis) => [`sum ${axis}`, tf.sum(x, axis)])),
      softmax: tf.softmax(x),
      norm: rmsNorm(x, tf.ones([shape[2]]), 1e-6),
      cumsum: tf.cumsum(x, 1),
    }), { x: normal(...shape) });
  }
});

Deno.test("functions of one value have the same bits on any number of threads", async () => {
  const names = [
    "exp",
    "log",
    "log1p",
    "sqrt",
    "rsqrt",
    "sigmoid",
    "softplus",
    "tanh",
    "sin",
    "cos",
  ] as const;
  await assertSameBits(({ x }) => ({
    ...Object.fromEntries(names.map((name) => [name, tf[name](x)])),
    power: tf.pow(x, 1.7),
    silu: tf.mul(x, tf.sigmoid(x)),
  }), { x: positive(200_003) });
});

Deno.test("the gradient of a gather with repeated rows has the same bits on any number of threads", async () => {
  await assertSameBits(
    ({ table, rows, seed }) => ({ gradient: tf.grad((table) => tf.gather(table, rows))(table, seed) }),
    { table: normal(5, 48), rows: below(5, 50_000), seed: normal(50_000, 48) },
  );
});

Deno.test("a shallow product that is added in place has the bits of a product and an addition", async () => {
  await using backend = await openCpuBackend({ threads: 1 });
  for (const [rows, depth, columns] of [[416, 16, 576], [67, 5, 1001], [2000, 8, 33], [513, 128, 600]]) {
    for (const transB of [false, true]) {
      const b = transB ? normal(columns, depth) : normal(depth, columns);
      const inputs = { a: normal(rows, depth), b, start: normal(rows, columns) };
      const product: Program = ({ a, b }) => ({ product: tf.matMul(a, b, false, transB) });
      const added: Program = (tensors) => ({
        total: tf.add(tf.neg(tensors.start), product(tensors).product),
        onInput: tf.add(product(tensors).product, tensors.start),
      });
      const { data } = (await evaluate(backend, product, inputs)).product;
      const { total, onInput } = await evaluate(backend, added, inputs);
      assertEqualValues(
        [total.data, onInput.data],
        [-1, 1].map((sign) => data.map((value, index) => value + sign * inputs.start.data[index])),
      );
      await assertSameBits(added, inputs, [2, 7, 40]);
    }
  }
});
