import assert from "node:assert/strict";
import * as fc from "fast-check";
import { mapValues } from "../../../base/lists.ts";
import { kernelsFor } from "../../../compute/cpu/compiled.ts";
import { fuseAdditions } from "../../../compute/cpu/x64/fusion.ts";
import { tf } from "../../../compute/tfjs.ts";
import { input, topologicalOrder } from "../../../compute/trace/graph.ts";
import { trace } from "../../../compute/trace/tracer.ts";
import { assertClose, assertEqualValues, half, normal } from "../support.ts";
import { generated, kernelTest } from "./support.ts";

/** The operators that compute something, with generated ones by their kernels' names. */
function operatorsOf(program, inputs) {
  const placeholders = mapValues(
    inputs,
    ({ data, shape }, name) => input(name, shape, data instanceof Float16Array ? "float16" : "float32"),
  );
  return topologicalOrder(
    fuseAdditions(Object.values(trace(program, placeholders, undefined, kernelsFor({ kernels: "avx2" })))),
  )
    .filter(({ inputs, op }) => inputs.length > 0 && op !== "Reshape")
    .map(({ op, customCall }) => customCall?.kernel.name ?? op);
}

function byDefinition(a, b, transA, transB) {
  const [rows, depth] = transA ? a.shape.toReversed() : a.shape;
  const columns = b.shape[transB ? 0 : 1];
  const data = new Float32Array(rows * columns).map((_, index) => {
    const [row, column] = [Math.floor(index / columns), index % columns];
    let sum = 0;
    for (let k = 0; k < depth; k++) {
      sum += a.data[transA ? k * rows + row : row * depth + k] *
        b.data[transB ? column * depth + k : k * columns + column];
    }
    return sum;
  });
  return { data, shape: [rows, columns] };
}

kernelTest("a generated matmul follows its definition, at any size and in any layout", async () => {
  const sizes = fc.record({
    rows: fc.integer({ min: 1, max: 130 }),
    depth: fc.oneof(fc.constantFrom(8, 16, 644, 1300), fc.integer({ min: 8, max: 700 })),
    columns: fc.integer({ min: 1, max: 24 }).map((vectors) => 16 * vectors),
    layout: fc.constantFrom([false, false], [false, true], [true, false]),
    in16Bits: fc.boolean(),
    threads: fc.constantFrom(2, 5),
  });
  const property = fc.asyncProperty(sizes, async ({ rows, depth, columns, layout, in16Bits, threads }) => {
    const [transA, transB] = layout;
    const weight = transB ? normal(columns, depth) : normal(depth, columns);
    const inputs = {
      a: transA ? normal(depth, rows) : normal(rows, depth),
      b: in16Bits ? half(weight) : weight,
    };
    const program = ({ a, b }) => ({ product: tf.matMul(a, b, transA, transB) });
    fc.pre(String(operatorsOf(program, inputs)) === "sumOfMatmuls");
    const expected = { product: byDefinition(inputs.a, inputs.b, transA, transB) };
    assertClose(await generated(program, inputs, threads), expected, 2e-4);
  });
  await fc.assert(property, { seed: 1, numRuns: 80, endOnFailure: true });
});

kernelTest("the gradient of a tall adapter is generated too, as the transpose of a wide one's", async () => {
  const inputs = { seed: normal(37, 208), narrow: normal(37, 12) };
  const program = ({ seed, narrow }) => ({ gradient: tf.matMul(seed, narrow, true, false) });
  assert.deepEqual(operatorsOf(program, inputs), ["sumOfMatmuls", "Transpose"]);
  assertClose(await generated(program, inputs), {
    gradient: byDefinition(inputs.seed, inputs.narrow, true, false),
  });
});

kernelTest("every 16-bit number is read exactly", async () => {
  const finite = new Float16Array(Uint16Array.from({ length: 2 ** 16 }, (_, bits) => bits).buffer)
    .map((value) => Number.isFinite(value) && value !== 0 ? value : 1);
  const identity = new Float32Array(256 * 256).map((_, index) => Number(index % 257 === 0));
  const { plain, turned } = await generated(
    ({ one, all }) => ({
      plain: tf.matMul(one, all),
      turned: tf.transpose(tf.matMul(one, all, false, true)),
    }),
    { one: { data: identity, shape: [256, 256] }, all: { data: finite, shape: [256, 256] } },
  );
  assertEqualValues([plain.data, turned.data], [new Float32Array(finite), new Float32Array(finite)]);
});

kernelTest("additions move into a matmul's kernel, and change no bit", async () => {
  const inputs = {
    x: normal(2, 21, 1400),
    first: half(normal(1400, 272)),
    second: normal(272, 1400),
    narrow: normal(2, 21, 16),
    up: normal(272, 16),
    start: normal(2, 21, 272),
  };
  const apart = ({ x, first, second, narrow, up, start }) => {
    const adapter = tf.matMul(narrow, up, false, true);
    const [deep, other] = [tf.matMul(x, first), tf.matMul(x, second, false, true)];
    const adapted = tf.add(adapter, deep);
    const both = tf.add(adapted, other);
    return { adapter, deep, other, adapted, both, total: tf.add(start, both) };
  };
  const together = (tensors) => ({ total: apart(tensors).total });
  assert.equal(operatorsOf(apart, inputs).filter((name) => name === "Add").length, 3);
  assert.deepEqual(operatorsOf(together, inputs), ["sumOfMatmuls", "sumOfMatmuls"]);
  assertEqualValues([(await generated(together, inputs)).total.data], [
    (await generated(apart, inputs)).total.data,
  ]);
});

kernelTest("a sum that repeats an operand, or uses one product twice, is right", async () => {
  const inputs = { a: normal(5, 256), b: normal(256, 256), bias: normal(256) };
  const { data, shape } = byDefinition(inputs.a, inputs.b, false, false);
  const twice = ({ a, b }) => ({ sum: ((product) => tf.add(product, product))(tf.matMul(a, b)) });
  assertClose(await generated(twice, inputs), { sum: { data: data.map((value) => 2 * value), shape } }, 1e-4);
  const biased = ({ a, b, bias }) => ({ sum: tf.add(tf.matMul(a, b), bias) });
  const sum = { data: data.map((value, index) => value + inputs.bias.data[index % 256]), shape };
  assertClose(await generated(biased, inputs), { sum }, 1e-4);
});
