import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range } from "../../base/lists.ts";
import type { Program } from "../../compute/backend.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { InterOpWorker } from "../../compute/cpu/queue.ts";
import { tf } from "../../compute/tfjs.ts";
import { assertEqualValues, normal } from "./support.ts";

/** A product of this size is long enough to be queued. */
const SIDE = 400;
const matrices = range(3).map(() => normal(SIDE, SIDE).data);

const product: Program = ({ a, b }) => ({ c: tf.tanh(tf.matMul(a, b)) });
const difference: Program = ({ a, b }) => ({ c: tf.sub(a, b) });

const upload = (backend) => matrices.map((data) => backend.upload(data.slice(), [SIDE, SIDE]));

/** Counts the most calls that workers had under way at once. */
function watchWorkers() {
  const { make } = InterOpWorker.prototype;
  let now = 0;
  const watch = { most: 0, [Symbol.dispose]: () => InterOpWorker.prototype.make = make };
  InterOpWorker.prototype.make = function (call) {
    watch.most = Math.max(watch.most, ++now);
    return make.call(this, call).finally(() => now--);
  };
  return watch;
}

Deno.test("any order of programs, writes and disposals gives the bits of one thread", async () => {
  const place = fc.nat(2);
  const kind = fc.constantFrom("product", "product", "product", "product", "difference", "write");
  const steps = fc.array(fc.tuple(kind, place, place, place), { minLength: 4, maxLength: 12 });
  await using plain = await openCpuBackend({ threads: 1 });
  await using queued = await openCpuBackend({ threads: 2 });
  await using forgetful = await openCpuBackend({ threads: 3, maxGraphs: 1 });
  const resultsOn = async (backend, steps) => {
    const held = upload(backend);
    for (const [kind, a, b, target] of steps) {
      if (kind === "write") {
        await backend.write(held[target], held[a], 0, 0);
        continue;
      }
      const { c } = await backend.run({ product, difference }[kind], { a: held[a], b: held[b] }, undefined);
      held.splice(target, 1, c)[0][Symbol.dispose]();
    }
    const results = [];
    for (using tensor of held) results.push(await backend.download(tensor));
    assert.equal(backend.liveTensors, 0);
    return results;
  };
  using workers = watchWorkers();
  const property = fc.asyncProperty(steps, async (steps) => {
    const expected = await resultsOn(plain, steps);
    for (const backend of [queued, forgetful]) assertEqualValues(await resultsOn(backend, steps), expected);
  });
  await fc.assert(property, { seed: 1, numRuns: 20, endOnFailure: true });
  assert.equal(workers.most, 2);
});

Deno.test("a chain of programs stays on the caller's threads", async () => {
  await using backend = await openCpuBackend({ threads: 2 });
  using workers = watchWorkers();
  let [a, b] = upload(backend);
  for (const _ of range(4)) [a, b] = [b, (await backend.run(product, { a, b }, undefined)).c];
  assert.equal((await backend.download(b)).length, SIDE ** 2);
  assert.equal(workers.most, 0);
});

Deno.test("a queued program's failure is reported, nothing is built on it, and the back end goes on", async () => {
  await using backend = await openCpuBackend({ threads: 2 });
  const [a, b] = upload(backend);
  const picking: Program = ({ a, b, rows }) => ({ c: tf.gather(tf.matMul(a, b), rows) });
  const rows = backend.upload(new Int32Array(SIDE).fill(SIDE), [SIDE]);
  for (const beside of [0, 1]) {
    const { c: failed } = await backend.run(picking, { a, b, rows }, undefined);
    for (const _ of range(beside)) await backend.run(product, { a, b }, undefined);
    const { c: next } = await backend.run(product, { a: failed, b }, undefined);
    await assert.rejects(backend.download(next), /out of data bounds/);
    await assert.rejects(backend.download(next), /its program failed/);
    const { c: later } = await backend.run(product, { a: next, b }, undefined);
    await assert.rejects(backend.download(later), /its program failed/);
  }
  const { c } = await backend.run(product, { a, b }, undefined);
  assert((await backend.download(c)).every(Number.isFinite));
});

Deno.test("programs do not wait for a download once their outputs pass the limit", async () => {
  await using backend = await openCpuBackend({ threads: 2 });
  using workers = watchWorkers();
  const a = backend.upload(new Float32Array(8192), [8192, 1]);
  const outer: Program = ({ a }) => ({ c: tf.matMul(a, a, false, true) });
  for (const most of [0, 0, 2]) {
    using _quarterGigabyte = (await backend.run(outer, { a }, undefined)).c;
    assert.equal(workers.most, most);
  }
});

Deno.test("programs with large temporaries take turns", async () => {
  await using backend = await openCpuBackend({ threads: 2 });
  using workers = watchWorkers();
  const a = backend.upload(new Float32Array(6000).fill(1), [6000, 1]);
  const widest: Program = ({ a }) => ({ c: tf.max(tf.matMul(a, a, false, true)) });
  const run = async () => (await backend.run(widest, { a }, undefined)).c;
  for (const c of [await run(), await run()]) assert.deepEqual([...await backend.download(c)], [1]);
  assert.equal(workers.most, 0);
});

Deno.test("16 threads run four programs at once, and a long program does not share its threads with a short one", async () => {
  await using backend = await openCpuBackend({ threads: 16 });
  const [a, b] = upload(backend);
  const mostAtOnce = async (programs) => {
    using workers = watchWorkers();
    const results = [];
    for (const program of programs) results.push((await backend.run(program, { a, b }, undefined)).c);
    await backend.download(results[0]);
    return workers.most;
  };
  assert.equal(await mostAtOnce(Array(6).fill(product)), 4);
  assert.equal(await mostAtOnce([({ a, b }) => ({ c: a.matMul(b).matMul(b) }), product]), 0);
});
