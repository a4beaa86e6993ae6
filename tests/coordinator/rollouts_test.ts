import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Rollouts } from "../../coordinator/step/rollouts.ts";
import { parseConfig } from "../../policy/config.ts";
import { Cluster } from "../../runtime/mod.ts";
import { exampleOf } from "../support/examples.ts";
import { FakeRollout } from "./fake_rollout.ts";

const batchOf = (step: number, ids: string[]) => ({
  stage: "rl" as const,
  step,
  seed: step,
  learningRate: 1,
  examples: ids.map((id) => exampleOf(["a"], ["a"], { id })),
});

Deno.test("rollouts", async (t) => {
  await using cluster = await Cluster.start();
  const pool = await cluster.pool(FakeRollout, { name: "rollout", size: 3, maxAttempts: 2 });
  const asked: number[] = [];
  const open = (max_staleness: number) => {
    const config = parseConfig({
      train: { max_staleness },
      rollout: { prompts_per_task: 2 },
      cluster: { max_attempts: 2 },
    });
    const learner = {
      address: "",
      confirm: () => Promise.resolve(),
      weights: (version: number) => (asked.push(version), { version, checksum: "" }),
    };
    const identity = { config, fingerprints: { data: "", model: "", reward: "" } };
    return new Rollouts(pool, learner, { config, identity }, new AbortController().signal);
  };

  await t.step(
    "replies in any order come out in the batch's, and sampling is never more than the staleness ahead",
    async () => {
      using rollouts = open(2);
      const ids = range(11).map((index) => `e${index}`);
      for await (
        const { batch, groups } of rollouts.sample(range(6).map((index) => batchOf(index + 1, ids)))
      ) {
        const version = Math.max(0, batch.step - 3);
        assert.deepEqual(
          groups.map(({ completions }) => completions[0].text),
          ids.map((id) => `${id} at ${version}`),
        );
        assert.equal(asked.length, Math.min(6, batch.step + 2));
      }
    },
  );

  const failures = {
    "faulty": /rl step 7 task 2 \(examples "c", "faulty"\) failed: .*out of memory/,
    "cut off": /rl step 7 task 2 .*no weights/,
    "poison": /rl step 7 task 2 .*poison.* was tried 2 times/,
  };
  for (const [id, message] of Object.entries(failures)) {
    await t.step(`a task that is ${id} stops the run by name`, async () => {
      using rollouts = open(0);
      await assert.rejects(Array.fromAsync(rollouts.sample([batchOf(7, ["a", "b", "c", id])])), message);
    });
  }
});
