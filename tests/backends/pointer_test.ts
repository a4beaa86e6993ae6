/** The pointer policy, and the scorer under it. */
import assert from "node:assert/strict";
import type { Backend } from "../../compute/backend.ts";
import { Gradients } from "../../policy/nn/autodiff/gradients.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { Parameters } from "../../policy/nn/parameters.ts";
import { reduceTitles } from "../../policy/pointer/recommender/catalogue.ts";
import { ScorerLoss } from "../../policy/pointer/recommender/pretraining.ts";
import { initialScorer } from "../../policy/pointer/recommender/weights.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { catalogueOfIds, encodedTitle, IDS, SETTINGS, shoppers } from "../policy/recommender/shop.ts";
import { openPointer, twoHopExamples, warmUp, withCache } from "../support/pointer.ts";
import { scratch } from "../support/scratch.ts";
import { scored } from "./models.ts";
import { assertClose, largest, open, testOn } from "./setup.ts";

function assertGradientsAgree(actual, expected) {
  const scale = Math.max(...Object.values<Float32Array>(expected).map(largest));
  assert.ok(scale > 1e-3);
  for (const name in expected) {
    assertClose(actual[name], expected[name], `the gradient of ${name}`, { scale });
  }
}

testOn(
  "xla",
  "the pointer policy samples the same groups, and has the same losses and gradients",
  async () => {
    await using cpu = await open("cpu");
    await using xla = await open("xla");
    using folder = scratch();
    using _cache = withCache(folder.dir);
    const settings = { rollout: { group_size: 3 }, reward: { slate_cap: 3, rank_cap: 2 } };
    using trained = await openPointer(cpu, settings);
    const examples = (await warmUp(trained, twoHopExamples(16), 3)).slice(0, 4);
    const observe = async (backend: Backend) => {
      using policy = await openPointer(backend, settings);
      await policy.importWeights(trained.weightChunks());
      using trainer = new Trainer(policy);
      await trainer.begin("warm-start");
      const groups = await policy.sample(examples.map((example, seed) => ({ example, seed })));
      const { gradients } = await trainer.gradients(scored(groups));
      const update = await trainer.warmStart(examples, { seed: 1, learningRate: 1e-3 });
      return {
        tokens: groups.map(({ completions }) => completions.map(({ tokens }) => tokens)),
        gradients,
        update,
      };
    };
    const [actual, expected] = [await observe(xla), await observe(cpu)];
    assert.deepEqual(actual.tokens, expected.tokens);
    assertGradientsAgree(actual.gradients, expected.gradients);
    const figures = ({ update }) => [update.loss, update.gradientNorm];
    assertClose(figures(actual), figures(expected), "the warm start's loss and gradient");
  },
);

testOn("xla", "the next-item scorer has the same gradients", async () => {
  const catalogue = catalogueOfIds(IDS, reduceTitles(IDS.map(encodedTitle)));
  const scorer = new ScorerLoss(catalogue, SETTINGS, { dropout: 0.2, softmax_items: 32 });
  const start = initialScorer(SETTINGS, catalogue, 1);
  const gradientsOn = async (name) => {
    await using backend = await open(name);
    using weights = await Parameters.load(backend, start.shapes, start);
    using gradients = new Gradients(Object.values(weights.parts));
    using tape = new Tape(backend, gradients);
    await scorer.compute(tape, weights.parts, shoppers(3).map(({ items }) => items), {
      seed: 7,
      training: true,
    });
    const found = {};
    for (const name of start.shapes.keys()) {
      found[name] = await weights.read(name, (part) => gradients.of(part));
    }
    return found;
  };
  assertGradientsAgree(await gradientsOn("xla"), await gradientsOn("cpu"));
});
