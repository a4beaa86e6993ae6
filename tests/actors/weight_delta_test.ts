import assert from "node:assert/strict";
import * as fc from "fast-check";
import { applyDelta, deltaOf, joinDeltas, splitDeltas } from "../../actors/weight_delta.ts";
import { patch } from "../../actors/weight_source.ts";
import { WeightStore } from "../../actors/weight_store.ts";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { rounded, widened } from "../../compute/bfloat16.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { Model } from "../../policy/nn/model.ts";
import { Parameters } from "../../policy/nn/parameters.ts";
import { initialWeights } from "../../policy/nn/sources.ts";
import { checksumOf } from "../../runtime/checksum.ts";
import { decodeSafetensors } from "../support/safetensors.ts";
import { scratch } from "../support/scratch.ts";

const SHAPES = new Map([["matrix", [40, 50]], ["bias", [7]], ["empty", [0, 3]]]);
const modelOn = async (backend, seed = 1) =>
  new Model(await Parameters.load(backend, SHAPES, initialWeights(SHAPES, seed)));

function storeIn(dir: string, maxStaleness: number) {
  const sent: Uint8Array[] = [];
  const broadcast = (_topic, _version, bytes) =>
    Promise.resolve({ checksum: checksumOf(sent[sent.push(bytes) - 1]) });
  return {
    sent,
    store: new WeightStore({ dir, maxStaleness, sendsDeltas: true, broadcast, onPublished() {} }),
  };
}

async function nudge(model: Model, seed: number) {
  const random = new Random(seed);
  model.trainable.overwrite(
    "matrix",
    (await model.trainable.read("matrix")).map((value) => value + 2e-6 * random.normal()),
  );
}

const wholeFile = async (store, weights) =>
  new Uint8Array(await new Blob(await Array.fromAsync((await store.open(weights)).chunks())).arrayBuffer());

Deno.test("a delta turns the old bits into the new, and back", () => {
  const changes = fc.array(fc.tuple(fc.nat(1999), fc.nat(65535)), { maxLength: 12 });
  fc.assert(
    fc.property(fc.array(changes, { maxLength: 3 }), (tensors) => {
      const before = Uint16Array.from(range(2000));
      const afters = tensors.map((changed) =>
        changed.reduce((bits, [at, value]) => bits.with(at, value), before)
      );
      const deltas = splitDeltas(joinDeltas(afters.map((after) => deltaOf(before, after))));
      assert.equal(deltas.length, afters.length);
      deltas.forEach((delta, index) => {
        assert.ok(delta.length <= 3 * (tensors[index].length + 2000 / 255));
        const bits = before.slice();
        applyDelta(bits, delta);
        assert.deepEqual(bits, afters[index]);
        applyDelta(bits, delta);
        assert.deepEqual(bits, before);
      });
    }),
    { seed: 1, numRuns: 200 },
  );
  const [zeros, ones] = [new Uint16Array(300), new Uint16Array(300).fill(1)];
  applyDelta(zeros, deltaOf(zeros, ones));
  assert.deepEqual(zeros, ones);
});

Deno.test("an actor that applies each delta holds the learner's weights in bfloat16, and knows if it does not", async () => {
  using folder = scratch();
  await using backend = await openCpuBackend({ threads: 1 });
  const [learner, actor, stranger] = [
    await modelOn(backend),
    await modelOn(backend, 2),
    await modelOn(backend, 3),
  ];
  const { store, sent } = storeIn(folder.dir, 0);
  assert.equal(await store.publish(0, learner), 0);
  await actor.importWeights((await store.open(store.published[0])).chunks());
  for (const version of [1, 2, 3]) {
    const [before] = store.published;
    await nudge(learner, version);
    const bytes = await store.publish(version, learner);
    assert.ok(bytes > 12 && bytes < (await learner.exportWeights()).length / 10, `${bytes} bytes`);
    const [{ checksum, deltaFrom }] = store.published;
    assert.equal(deltaFrom, before.checksum);
    assert.equal(await patch(actor.trainable, sent.at(-1)), checksum);
    assert.notEqual(await patch(stranger.trainable, sent.at(-1)), checksum);
    assert.deepEqual(
      await actor.trainable.read("matrix"),
      widened(rounded(await learner.trainable.read("matrix"))),
    );
  }
});

Deno.test("stale versions are rebuilt from the latest, also after a checkpoint", async () => {
  using folder = scratch();
  await using backend = await openCpuBackend({ threads: 1 });
  const learner = await modelOn(backend);
  const { store } = storeIn(folder.dir, 2);
  const matrices = [];
  for (const version of range(6)) {
    await nudge(learner, version);
    await store.publish(version, learner);
    matrices.push(widened(rounded(await learner.trainable.read("matrix"))));
  }
  await store.saveStale(folder.dir);
  const resumed = storeIn(folder.dir, 2).store;
  await resumed.publishStale(folder.dir);
  await resumed.publish(5, learner);
  for (const each of [store, resumed]) {
    assert.deepEqual(each.published.map(({ version }) => version), [3, 4, 5]);
    for (const weights of each.published) {
      const file = await wholeFile(each, weights);
      assert.deepEqual([checksumOf(file), file.length], [weights.checksum, (await each.open(weights)).size]);
      assert.deepEqual(decodeSafetensors(file, "file").matrix.data, matrices[weights.version]);
    }
  }
});

Deno.test("weights load from chunks of any size, and a file that breaks off is an error", async () => {
  await using backend = await openCpuBackend({ threads: 1 });
  const file = await (await modelOn(backend)).exportWeights();
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.nat(file.length), { maxLength: 8 }),
      fc.nat(file.length - 1),
      async (cuts, end) => {
        using model = await modelOn(backend, 2);
        await assert.rejects(model.importWeights(file.subarray(0, end)), /truncated/);
        const edges = [0, ...cuts.sort((a, b) => a - b), file.length];
        await model.importWeights(edges.slice(1).map((edge, index) => file.subarray(edges[index], edge)));
        assert.deepEqual(await model.exportWeights(), file);
      },
    ),
    { seed: 1, numRuns: 50 },
  );
});
