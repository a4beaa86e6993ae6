// deno-lint-ignore-file no-explicit-any
import assert from "node:assert/strict";
import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import type { Backend, DeviceTensor, Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { BACKENDS, DEVICE, open, testOn } from "./setup.ts";

const counting = (length: number) => Float32Array.from(range(length));
const same = ({ x }: Tensors) => ({ first: x, second: x, flat: tf.reshape(x, [-1]) });
const doubled = ({ x }: Tensors) => ({ y: tf.add(x, x) });
const valuesOf = async (backend: Backend, tensor: DeviceTensor) => [...await backend.download(tensor)];

for (const name of BACKENDS) {
  Deno.test(`${name}: every kind of host data arrives as it is, also a view into a larger array`, async () => {
    await using backend = await open(name);
    for (const Kind of [Float32Array, Float16Array, Int32Array]) {
      using x = backend.upload(Kind.from([9, 1, -2, 3, 9]).subarray(1, 4), [3]);
      using y = (await backend.run(doubled, { x }, undefined)).y;
      assert.deepEqual(await valuesOf(backend, x), [1, -2, 3]);
      assert.deepEqual(await valuesOf(backend, y), [2, -4, 6]);
    }
    assert.equal(backend.liveTensors, 0);
  });

  Deno.test(`${name}: a write lands at its offset, and changes no other tensor`, async () => {
    await using backend = await open(name);
    const cache = backend.upload(counting(12), [2, 3, 2]);
    const copies = await backend.run(same, { x: cache }, undefined);
    const row = backend.upload(Float32Array.of(-1, -2, -3, -4), [2, 1, 2]);
    await backend.write(cache, row, 1, 2);
    assert.deepEqual(await valuesOf(backend, cache), [0, 1, 2, 3, -1, -2, 6, 7, 8, 9, -3, -4]);
    const before = (await backend.run(doubled, { x: cache }, undefined)).y;
    await backend.write(cache, row, 1, 0);
    await backend.write(cache, row, 1, 1);
    assert.deepEqual(await valuesOf(backend, cache), [-1, -2, -1, -2, -1, -2, -3, -4, -3, -4, -3, -4]);
    assert.deepEqual(await valuesOf(backend, before), [0, 2, 4, 6, -2, -4, 12, 14, 16, 18, -6, -8]);
    await assert.rejects(() => backend.write(cache, row, 1, 3));
    cache[Symbol.dispose]();
    copies.first[Symbol.dispose]();
    assert.deepEqual(await valuesOf(backend, copies.second), range(12));
    assert.deepEqual(await valuesOf(backend, copies.flat), range(12));
  });

  Deno.test(`${name}: a program that throws leaves no tensor behind`, async () => {
    await using backend = await open(name);
    using x = backend.upload(counting(6), [2, 3]);
    const tensors = tf.memory().numTensors;
    await assert.rejects(backend.run(({ x }) => ({ y: tf.matMul(tf.exp(x), x) }), { x }, undefined), /2,3/);
    assert.deepEqual([backend.liveTensors, tf.memory().numTensors], [1, tensors]);
  });
}

Deno.test("back ends take turns in one thread", async () => {
  await using stack = new AsyncDisposableStack();
  const backends = [];
  for (const name of BACKENDS) backends.push(stack.use(await open(name)));
  const tensors = backends.map((backend) => backend.upload(counting(3), [3]));
  for (const _ of range(2)) {
    for (const [i, backend] of backends.entries()) {
      tensors[i] = (await backend.run(doubled, { x: tensors[i] }, undefined)).y;
    }
  }
  for (const [i, backend] of backends.entries()) {
    assert.deepEqual(await valuesOf(backend, tensors[i]), [0, 4, 8]);
  }
});

testOn("tensorflow", "the binding frees every tensor, also once its 32-bit count has wrapped", async () => {
  await using backend = await open("tensorflow");
  const { binding } = tf.findBackend("tensorflow") as any;
  const held = binding.getNumOfTensors();
  for (const _ of range(200)) {
    using x = backend.upload(counting(3), [3]);
    using _y = (await backend.run(doubled, { x }, undefined)).y;
  }
  assert.equal(binding.getNumOfTensors(), held);
  const id = binding.createTensor([1], binding.TF_FLOAT, Float32Array.of(1));
  binding.deleteTensor(id);
  assert.ok(id >= 0 && id < 2 ** 30, `id ${id}`);
  assert.equal(Deno.env.get("TF_FORCE_GPU_ALLOW_GROWTH"), "true");
});

testOn(
  "tensorflow",
  "a weight leaves main memory as it is uploaded, and a scalar is uploaded once",
  async () => {
    await using backend = await open("tensorflow");
    const { binding, tensorMap } = tf.findBackend("tensorflow") as any;
    using x = backend.upload(counting(3), [3]);
    assert.equal(tensorMap.get((x as any).value.dataId).values, null);
    const scaled = ({ x }: Tensors) => ({ y: tf.add(tf.mul(x, 2.5), -0.125) });
    const held = binding.getNumOfTensors();
    for (const _ of range(3)) {
      using y = (await backend.run(scaled, { x }, undefined)).y;
      assert.deepEqual(await valuesOf(backend, y), [-0.125, 2.375, 4.875]);
    }
    assert.equal(binding.getNumOfTensors(), held + 2);
  },
);

testOn(
  "webgpu",
  "a tensor past the binding limit is refused by its size, and the back end lives on",
  async () => {
    await using backend = await open("webgpu");
    const side = Math.ceil(Math.sqrt(backend.maxTensorBytes / 4)) + 1;
    using x = backend.upload(counting(side), [side, 1]);
    const outer = ({ x }: Tensors) => ({ y: tf.matMul(x, x, false, true) });
    const refusal = (error: Error) =>
      error instanceof InputError && /\d+ MiB.*micro_batch_tokens/.test(error.message);
    await assert.rejects(backend.run(outer, { x }, undefined), refusal);
    if (DEVICE === "cpu") {
      assert.throws(() => backend.upload(new Float32Array(side * side), [side, side]), refusal);
    }
    using y = (await backend.run(doubled, { x }, undefined)).y;
    assert.equal((await backend.download(y))[7], 14);
  },
);

testOn("webgpu", "buffers of ever new sizes do not pile up", async () => {
  await using backend = await open("webgpu");
  for (const i of range(40)) backend.upload(new Float32Array(2 ** 23 + i), [2 ** 23 + i])[Symbol.dispose]();
  const { numBytesAllocatedInGPU } = tf.findBackend("webgpu").memory() as any;
  assert.ok(
    numBytesAllocatedInGPU < 1.05 * 2 ** 30,
    `${numBytesAllocatedInGPU} bytes of the 1.25 GiB uploaded`,
  );
});

// Last, since the device stays spoilt.
testOn("webgpu", "a fault on the device is an error, not a result of zeros", async () => {
  await using backend = await open("webgpu");
  using x = backend.upload(counting(3), [3]);
  (tf.findBackend("webgpu") as any).device.createShaderModule({ code: "not a shader" });
  await assert.rejects(backend.download(x), /WebGPU on .*parsing error/s);
});
