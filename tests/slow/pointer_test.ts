import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { loadConfig } from "../../coordinator/config.ts";
import { RunStoppedError, train } from "../../coordinator/train.ts";
import { compare } from "../../experiments/compare.ts";
import { reportText } from "../../monitoring/run_text.ts";
import { tinyEncoder, withCache, writeTwoHopData } from "../support/pointer.ts";
import { refused, scratch } from "../support/scratch.ts";

const SMALL = [
  `model.encoder=${tinyEncoder()}`,
  "model.width=16",
  "model.encoder_tokens=32",
  "pretrain.steps=10",
  "warm_start.steps=40",
  "warm_start.learning_rate=0.02",
  "train.steps=6",
  "train.prompts_per_step=4",
  "validation.every=10",
  "validation.keep_start=false",
  "checkpoint.every=3",
];

const configFor = async (dir: string, ...keys: string[]) =>
  await loadConfig(undefined, [`data.dir=${dir}`, ...keys]);

Deno.test("evidence data gets the evidence recipe, which downloads only when told to", async () => {
  using folder = scratch();
  const dir = writeTwoHopData(folder);
  const { model, validation } = await configFor(dir, "validation.every=7");
  assert.deepEqual([model.policy, model.encoder, model.download], [
    "pointer",
    "cross-encoder/ms-marco-MiniLM-L6-v2",
    false,
  ]);
  assert.deepEqual([validation.metric, validation.every], ["slate_reward", 7]);
  assert.equal((await configFor(dir, "model.path=some/model")).model.encoder, undefined);
  const config = await configFor(dir, "model.encoder=nobody/nothing");
  await refused(
    train(config, { out: folder.path("run") }),
    /model\.encoder: nobody\/nothing .* model\.download=true/,
  );
});

Deno.test("a pointer run", async (t) => {
  using folder = scratch();
  using _ = withCache(folder.path("cache"));
  const dir = writeTwoHopData(folder);
  const weightsOf = (run: string) => readFileSync(join(run, "model/model.safetensors"));
  const cacheFiles = () => readdirSync(folder.path("cache"), { recursive: true }).length;
  const whole = await train(await configFor(dir, ...SMALL), { out: folder.path("whole") });

  await t.step("beats its encoder and its pointwise head, and says what it cut", () => {
    const { test } = whole.report;
    assert.deepEqual(Object.keys(test), [
      "random",
      "input-order",
      "bm25",
      "cross-encoder",
      "pointwise",
      "warm-start",
      "f-grpo",
    ]);
    assert.ok(test["f-grpo"].slate_f1 > 0.9 && test["f-grpo"]["completed_recall@3"] > 0.9);
    assert.ok(test.pointwise.slate_f1 < 0.85 && test["cross-encoder"].slate_f1 < 0.7);
    assert.ok(test["f-grpo"].reward > test.pointwise.reward);
    assert.match(
      reportText(whole.report),
      /Slate F1[^]*completed[^]*The encoder cut \d+ of 816 passages, or their queries: .* of 32 tokens/,
    );
    assert.match(readFileSync(join(whole.dir, "report.html"), "utf8"), /Completed rankings/);
    assert.ok(existsSync(join(whole.dir, "model/encoder/model.safetensors")));
  });

  await t.step("resumes to the same bits on other actors, from the cache", async () => {
    const [before, stop, out] = [cacheFiles(), new AbortController(), folder.path("broken")];
    const config = await configFor(dir, ...SMALL, "rollout.actors=1");
    const observers = [{ step: ({ stage, step }) => stage === "rl" && step === 4 && stop.abort() }];
    await assert.rejects(train(config, { out, observers, signal: stop.signal }), RunStoppedError);
    const { report } = await train(config, { out, resume: true });
    assert.deepEqual(weightsOf(out), weightsOf(whole.dir));
    assert.deepEqual(report.test, whole.report.test);
    assert.equal(cacheFiles(), before);
  });

  await t.step("gives the same figures in a comparison", async () => {
    const methods = ["input-order", "cross-encoder", "pointwise", "f-grpo"];
    const overrides = [`data.dir=${dir}`, ...SMALL, "rollout.actors=1"];
    const { rows } = await compare({
      out: folder.path("comparison"),
      config: "evidence",
      overrides,
      methods,
    });
    assert.deepEqual(rows.map(({ method }) => method), methods);
    for (const { method, metrics } of rows) {
      for (const name of ["slate_f1", "completed_ndcg@10", "reward"]) {
        assert.ok(
          Math.abs(metrics[name].mean - whole.report.test[method][name]) < 1e-9,
          `${name} of ${method}`,
        );
      }
    }
  });
});
