import assert from "node:assert/strict";
import { mean, range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { train } from "../../mod.ts";
import { tinyModel } from "../support/models.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

Deno.test("the reward rises on the tiny Qwen3 in free text", async () => {
  using folder = scratch();
  const random = new Random(1);
  for (const [split, count] of Object.entries({ train: 64, validation: 8, test: 8 })) {
    const examples = range(count).map((id) => ({
      id: `${split}${id}`,
      history: [`${split[1]}${id}`],
      candidates: random.shuffled([..."abcde"]),
      relevant: ["c"],
    }));
    folder.write(jsonLines(examples), `data/${split}.jsonl`);
  }
  const steps = [];
  const { report } = await train({
    data: { dir: folder.path("data") },
    model: { path: tinyModel("qwen3") },
    prompt: { recommendation: { "two-block": "{history}\n{candidates}" } },
    // The warm start teaches the format, and slates of three in random order. F1 asks for the one item alone.
    reward: { slate: "f1", slate_cap: 3, rank_cap: 2 },
    compute: { threads: 1 },
    rollout: { actors: 1, max_tokens: 48, top_p: 1, prompts_per_task: 4 },
    warm_start: { steps: 80, batch_size: 8, learning_rate: 0.02 },
    train: { steps: 20, prompts_per_step: 4, learning_rate: 0.002 },
    validation: { keep_start: false, every: 100, metric: "slate_reward" },
  }, { out: folder.path("run"), onStep: (record) => record.stage === "rl" && steps.push(record) });

  const [before, after] = [steps.slice(0, 5), steps.slice(-5)].map((some) =>
    mean(some.map((step) => step.slate_reward + step.rank_reward))
  );
  assert.ok(after > before + 0.5, `the reward went from ${before} to ${after}`);
  assert.equal(report.chosen.rl, 20);
  assert.ok(report.test["f-grpo"].slate_f1 > report.test["warm-start"].slate_f1 + 0.1);
});
