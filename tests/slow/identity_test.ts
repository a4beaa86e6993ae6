import assert from "node:assert/strict";
import { cpSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { loadConfig } from "../../coordinator/config.ts";
import { exampleToJson } from "../../data/examples.ts";
import { compare } from "../../experiments/compare.ts";
import { RunStoppedError, train } from "../../mod.ts";
import { LISTENER, tinyModel } from "../support/models.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

const FEW = [
  "rollout.actors=1",
  "warm_start.steps=2",
  "train.steps=1",
  "train.prompts_per_step=2",
  "checkpoint.every=1",
];
const SMALL_DEMO = [
  ...FEW,
  "pretrain.steps=4",
  "data.max_train=300",
  "data.max_validation=10",
  "data.max_test=10",
];

Deno.test("compare trains under the config that cluster would", async () => {
  using folder = scratch();
  const { rows: [{ runs: [run] }] } = await compare({
    out: folder.path("out"),
    overrides: SMALL_DEMO,
    methods: ["f-grpo"],
  });
  assert.deepEqual(await loadConfig(`${run}/config.toml`), await loadConfig(undefined, SMALL_DEMO));
});

Deno.test("a resumed comparison trains again when data.ranked changes, and not when learner.devices does", async () => {
  using folder = scratch();
  for (const split of ["train", "validation", "test"]) {
    folder.write(jsonLines([exampleToJson({ ...LISTENER, id: split })]), `data/${split}.jsonl`);
  }
  const model = [
    `model.path=${tinyModel("qwen3")}`,
    `data.dir=${folder.path("data")}`,
    "rollout.max_tokens=8",
  ];
  const runsAfter = async (...set) => {
    await compare({
      out: folder.path("out"),
      overrides: [...FEW, ...model, ...set],
      methods: ["warm-start"],
      resume: true,
    });
    return readdirSync(folder.path("out/runs")).length;
  };
  assert.equal(await runsAfter(), 1);
  assert.equal(await runsAfter("learner.devices=cpu", "learner.activation_megabytes=1", "train.beta=0.1"), 1);
  assert.equal(await runsAfter("data.ranked=true"), 2);
});

Deno.test("a run is not resumed once the model that it starts from, or a file that its reward imports, is another", async () => {
  using folder = scratch();
  const config = folder.write("", "run.toml");
  for (const seed of [1, 2]) {
    await train(config, { out: folder.path(`seed-${seed}`), set: [...SMALL_DEMO, `seed=${seed}`] });
  }
  const startFrom = (run) => {
    rmSync(folder.path("current"), { recursive: true, force: true });
    cpSync(folder.path(`${run}/model`), folder.path("current"), { recursive: true });
  };
  const setBonus = (bonus) => folder.write(`export const BONUS = ${bonus};`, "lib/bonus.ts");
  const module = folder.write(
    'import { BONUS } from "./lib/bonus.ts";\nexport const slate = (one) => one.builtIn + BONUS;',
    "reward.ts",
  );
  const set = [...SMALL_DEMO, `model.start_from=${folder.path("current")}`, `reward.module=${module}`];
  const options = { out: folder.path("run"), set, resume: true };

  startFrom("seed-1");
  setBonus(1);
  const stop = new AbortController();
  await assert.rejects(
    train(config, { ...options, signal: stop.signal, onStep: () => stop.abort() }),
    RunStoppedError,
  );
  const identity = readFileSync(folder.path("run/run.json"));
  startFrom("seed-2");
  await refused(train(config, options), /the model in model\.start_from is not the same/);
  startFrom("seed-1");
  setBonus(2);
  await refused(train(config, options), /reward\.module names is not the same, or one that it imports/);
  assert.deepEqual(readFileSync(folder.path("run/run.json")), identity);
  setBonus(1);
  assert.ok("f-grpo" in (await train(config, options)).report.test);
});
