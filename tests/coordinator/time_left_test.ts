import assert from "node:assert/strict";
import { Journal } from "../../coordinator/report/journal.ts";
import { progressLine } from "../../monitoring/run_text.ts";
import { parseConfig } from "../../policy/config.ts";
import { rlStep } from "../monitoring/fake_run.ts";

/** A step of RL trains on 8 times the sequences of a warm start's, and the test is 10 times the validation. */
async function started(history = []) {
  const journal = new Journal({ metrics: { append: () => true } }, { stage: "pretrain", step: 0 }, []);
  await journal.start({
    config: parseConfig({ warm_start: { batch_size: 4 }, train: { steps: 100, prompts_per_step: 4 } }),
    data: { examples: { test: 200 } },
    validated: 20,
    steps: { "pretrain": 0, "warm-start": 10, "rl": 100 },
    history,
  });
  return journal;
}

Deno.test("the time left is the whole run's, at the last step of a stage too", async () => {
  const journal = await started();
  journal.reach("warm-start", 9, 10);
  assert.equal(journal.current.remainingSeconds, undefined);
  journal.step(rlStep(10, { stage: "warm-start", step_seconds: 0.5 }));
  assert.match(progressLine(journal.current), /^warm-start 10\/10 .* about 6m40s left$/);

  journal.reach("rl", 99, 100);
  journal.step(rlStep(100, { step_seconds: 1, validation_seconds: 2 }));
  assert.equal(journal.current.remainingSeconds, 3 * 2 * 10);
});

Deno.test("the test counts within a model's pass, and never back", async () => {
  const journal = await started([rlStep(100, { validation_seconds: 2 })]);
  journal.reach("test", 3, 4);
  for (const share of [0.5, 0.25]) {
    journal.answered(share);
    assert.match(progressLine(journal.current), /^test 175\/200 +about (1m00s|\d\ds) left$/);
  }
});

Deno.test("a resumed run shows the same means as an unbroken one", async () => {
  const records = Array.from({ length: 30 }, (_, at) => rlStep(at + 1));
  const journal = await started(records.slice(0, 25));
  journal.reach("rl", 25, 100);
  for (const record of records.slice(25)) journal.step(record);
  assert.equal(journal.current.recent.slate_reward, (11 + 30) / 2 / 8);
  assert.equal(journal.current.metrics.slate_reward, 30 / 8);
});
