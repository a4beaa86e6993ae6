import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { startLlamaServer } from "../../scripts/llama_server.ts";
import { fgrpo } from "../support/cli.ts";
import { tinyEncoder } from "../support/pointer.ts";
import { scratch } from "../support/scratch.ts";

const example = (name: string) => fileURLToPath(new URL(`../../examples/questions/${name}`, import.meta.url));

Deno.test("a selector trains on the example questions with a real llama-server as its reader", async () => {
  using folder = scratch();
  await using server = await startLlamaServer("--parallel", "2", "--ctx-size", "1024");
  const [data, run] = [folder.path("data"), folder.path("run")];
  const source = [example("qa.jsonl"), "--corpus", example("corpus.jsonl"), "--pool-size", "2"];
  assert.equal((await fgrpo(["prepare", "queries", ...source, "--out", data])).code, 0);
  const keys = [
    `data.dir=${data}`,
    "data.max_validation=2",
    "data.max_test=4",
    `model.encoder=${tinyEncoder()}`,
    `reward.reader_url=${server.url}`,
    "reward.reader_tokens=20",
    "reward.slate_cap=1",
    "rollout.temperature=100",
    "reward.concurrency=2",
    // conda-forge's build uses no vector instructions past SSE3, and takes seconds for a call.
    "reward.timeout_seconds=300",
    "rollout.actors=1",
    "warm_start.steps=3",
    "train.steps=3",
    "train.prompts_per_step=3",
  ];
  const env = { FGRPO_CACHE: folder.path("cache"), OPENAI_API_KEY: "" };
  const { code, stderr } = await fgrpo(["cluster", ...keys.flatMap((key) => ["--set", key]), "--out", run], {
    env,
  });
  assert.equal(code, 0, stderr);

  const steps = readFileSync(`${run}/metrics.jsonl`, "utf8").trim().split("\n").map((line) =>
    JSON.parse(line)
  )
    .filter(({ stage, step }) => stage === "rl" && step > 0);
  assert.deepEqual(steps.map(({ reward_failures }) => reward_failures), [0, 0, 0]);
  assert.ok(
    steps.every(({ reward_calls }) => reward_calls > 0) &&
      steps.some(({ gradient_norm }) => gradient_norm > 0),
  );
  const { test, data: { notes } } = JSON.parse(readFileSync(`${run}/report.json`, "utf8"));
  assert.match(notes.join(), /by the F1 of the reader's reply/);
  assert.ok("reader_f1" in test["f-grpo"] && test["f-grpo"].words > 10, JSON.stringify(test));
});
