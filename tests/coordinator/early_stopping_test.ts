import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { hasStalled } from "../../coordinator/step/early_stopping.ts";
import { Schedule } from "../../coordinator/step/schedule.ts";
import { parseConfig } from "../../policy/config.ts";
import { choosingMetric } from "../../ranking/metrics.ts";
import { exampleOf } from "../support/examples.ts";

/** How many of these validation rewards RL sees before it stalls. */
function seen(rewards: number[], train = {}) {
  const validations = rewards.map((reward) => ({ stage: "rl", metric: "reward", metrics: { reward } }));
  const state = (count) => ({ position: { stage: "rl" }, validations: validations.slice(0, count) });
  return range(rewards.length + 1).find((count) => hasStalled(state(count), parseConfig({ train })));
}

Deno.test("RL goes on through a dip, and ends on a plateau though that has a lucky best", () => {
  assert.equal(seen([1, 3, 2, 4, 3, 5, 4, 6]), undefined);
  assert.equal(seen([1, 5, 6, 5, 4, 7, 7]), 5);
  assert.equal(seen([1, 1, 1, 1, 1]), 4);
  assert.equal(seen([1, 1, 1, 1, 1], { patience: 3 }), undefined);
  assert.equal(seen([1, 1, 1, 1, 1], { steps: 1000 }), undefined);
});

Deno.test("the rate of RL with no set end rises, holds, and halves in four times the steps", () => {
  const batches = [
    ...new Schedule("rl", parseConfig({ train: { learning_rate: 0.5 } }), [exampleOf(["a"], ["a"])]).after(0),
  ];
  assert.deepEqual([1, 9, 100, 400, 1600].map((step) => batches[step - 1].learningRate), [
    0.5 / 9,
    0.5,
    0.5,
    0.25,
    0.125,
  ]);
});

Deno.test("a user's own objective chooses the weights, by the phases that it scores", () => {
  const chooses = (table, phases?) => choosingMetric(parseConfig(table), phases);
  const reward = { module: "reward.ts" };
  assert.equal(chooses({}), "ndcg@5");
  assert.equal(chooses({ limits: { each: { genre: 2 } } }, []), "slate_reward");
  assert.deepEqual([["slate"], ["rank"], ["slate", "rank"]].map((phases) => chooses({ reward }, phases)), [
    "slate_reward",
    "rank_reward",
    "reward",
  ]);
  assert.equal(chooses({ reward, validation: { metric: "ndcg@5" } }, ["slate"]), "ndcg@5");
});
