import assert from "node:assert/strict";
import { InputError } from "../../../base/errors.ts";
import { range } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { openEagerBackend } from "../../../compute/eager.ts";
import { openBackend } from "../../../compute/open.ts";
import { Gradients } from "../../../policy/nn/autodiff/gradients.ts";
import { Tape } from "../../../policy/nn/autodiff/tape.ts";
import { Parameters } from "../../../policy/nn/parameters.ts";
import { generatedSource } from "../../../policy/nn/sources.ts";
import { reduceTitles } from "../../../policy/pointer/recommender/catalogue.ts";
import { ScorerLoss } from "../../../policy/pointer/recommender/pretraining.ts";
import { dot } from "../../../policy/pointer/recommender/vectors.ts";
import { carryOverScorer, initialScorer } from "../../../policy/pointer/recommender/weights.ts";
import { catalogueOfIds, encodedTitle, IDS, SETTINGS, shoppers } from "./shop.ts";

const catalogue = catalogueOfIds(IDS, reduceTitles(IDS.map(encodedTitle)));
const scorer = new ScorerLoss(catalogue, SETTINGS, { dropout: 0.2, softmax_items: 32 });
const start = initialScorer(SETTINGS, catalogue, 1);
const windows = shoppers(3).map(({ items }) => items);

async function measure(backend, source, savingBytes) {
  using weights = await Parameters.load(backend, source.shapes, source);
  using gradients = new Gradients(Object.values(weights.parts));
  using tape = new Tape(backend, gradients, savingBytes);
  const found = { loss: await scorer.compute(tape, weights.parts, windows, { seed: 7, training: true }) };
  for (const name of source.shapes.keys()) {
    found[name] = await weights.read(name, (part) => gradients.of(part));
  }
  return found;
}

Deno.test("the scorer's gradients are the slopes of its loss", async () => {
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  const gradients = await measure(backend, start);
  for (
    const changed of [
      "scorer.items",
      "scorer.titles",
      "scorer.layers.0.value",
      "scorer.layers.0.distance_bias",
    ]
  ) {
    const slope = Math.sqrt(dot(gradients[changed], gradients[changed]));
    const size = changed.endsWith("bias") ? 0.05 : 0.001;
    const lossAt = async (step) => {
      const moved = generatedSource(
        start.shapes,
        async (name) =>
          (await start.read(name)).data.map((value, i) =>
            name === changed ? value + step * gradients[name][i] / slope : value
          ),
      );
      return (await measure(backend, moved)).loss;
    };
    const measured = (await lossAt(size) - await lossAt(-size)) / (2 * size);
    assert.ok(Math.abs(measured / slope - 1) < 0.02, `${changed}: ${measured} against ${slope}`);
  }
  assert.equal(backend.liveTensors, 0);
});

Deno.test("eager TensorFlow.js, and a pass that saves nothing, find the same gradients", async () => {
  await using traced = await openBackend({ backend: "cpu", threads: 1 });
  await using eager = await openEagerBackend({ kernels: "cpu" });
  const expected = await measure(traced, start);
  for (const found of [await measure(eager, start), await measure(traced, start, 0)]) {
    for (const name of start.shapes.keys()) {
      assert.ok(found[name].every((value, i) => Math.abs(value - expected[name][i]) < 1e-4), name);
    }
  }
});

Deno.test("a window's loss does not depend on those packed beside it", async () => {
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  using weights = await Parameters.load(backend, start.shapes, start);
  using tape = new Tape(backend);
  const whole = new ScorerLoss(catalogue, SETTINGS, { dropout: 0.2, softmax_items: 64 });
  let total = 0;
  for (const window of windows) {
    total += await whole.compute(tape, weights.parts, [window], { seed: 0, training: false });
  }
  assert.ok(
    Math.abs(await whole.compute(tape, weights.parts, windows, { seed: 0, training: false }) - total / 3) <
      1e-5,
  );
});

Deno.test("a sampled softmax estimates the whole one", async () => {
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  const large = catalogueOfIds(range(2000).map(String));
  const source = initialScorer(SETTINGS, large, 1);
  using weights = await Parameters.load(backend, source.shapes, source);
  using tape = new Tape(backend);
  const batch = range(8).map((seed) => new Random(seed).sample(range(2000).map(String), 3));
  const sampled = new ScorerLoss(large, SETTINGS, { dropout: 0, softmax_items: 64 });
  assert.ok(
    Math.abs(
      await sampled.compute(tape, weights.parts, batch, { seed: 1, training: true }) - Math.log(2000),
    ) < 0.1,
  );
});

Deno.test("carried over, old items keep their rows and new ones start fresh", async () => {
  const [before, after] = [catalogueOfIds(["a", "b"]), catalogueOfIds(["new", "b"])];
  const earlier = { catalogue: before, weights: initialScorer(SETTINGS, before, 1) };
  const read = async (source, name = "scorer.items") => [...(await source.read(name)).data];
  const carried = carryOverScorer(earlier, SETTINGS, after, 2);
  const fresh = await read(initialScorer(SETTINGS, after, 2));
  assert.deepEqual(await read(carried), [...fresh.slice(0, 16), ...(await read(earlier.weights)).slice(16)]);
  assert.deepEqual(
    await read(carried, "scorer.layers.0.up"),
    await read(earlier.weights, "scorer.layers.0.up"),
  );
  assert.throws(() => carryOverScorer(earlier, { ...SETTINGS, layers: 2 }, after, 2), InputError);
});
