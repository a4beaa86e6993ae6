/** A language model's run, and what it says of data that would mislead. */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { decodeExample, encodeExample } from "../../actors/messages.ts";
import { range } from "../../base/lists.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { exampleToJson, parseExample } from "../../data/examples.ts";
import { SPLITS } from "../../data/splits.ts";
import { loadRanker } from "../../mod.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { writePrompt } from "../../ranking/prompts.ts";
import { fgrpo } from "../support/cli.ts";
import { metricsOf, setFlags } from "../support/launcher.ts";
import { configFor, editJson, LISTENER, scratchFolder, tinyModel } from "../support/models.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

const LONG = "Stainless kettle with a whistle, number ";
const EXAMPLES = range(16).map((at) => ({
  id: at,
  query: `Which ${at}?`,
  candidates: range(4).map((place) => ({ id: `${LONG}${place}`, content: "A passage." })),
  relevant: [`${LONG}0`],
}));

Deno.test("a LoRA run on misleading data", async (t) => {
  using folder = scratch();
  for (const split of SPLITS) folder.write(jsonLines(EXAMPLES), `data/${split}.jsonl`);
  const [run, data] = [folder.path("run"), folder.path("data/test.jsonl")];
  const settings = {
    ...{
      "model.path": tinyModel("qwen3"),
      "data.dir": folder.path("data"),
      "lora.rank": 2,
      "compute.threads": 1,
    },
    ...{ "rollout.actors": 1, "rollout.grammar": true, "rollout.max_tokens": 8, "rollout.group_size": 2 },
    ...{ "warm_start.steps": 2, "warm_start.batch_size": 2, "warm_start.learning_rate": 0.05 },
    ...{ "train.steps": 1, "train.prompts_per_step": 2, "train.beta": 0.1, "data.max_validation": 2 },
  };
  const { code, stderr } = await fgrpo(["cluster", "--out", run, ...setFlags(settings)]);
  assert.equal(code, 0, stderr);
  const step = metricsOf(run).at(-1);

  await t.step("warns in the terminal and in the report", () => {
    const notes = JSON.parse(Deno.readTextFileSync(`${run}/report.json`)).data.notes.join("\n");
    const warnings = [
      /at place 1 of its pool/,
      /16 of 16 test examples are also in training/,
      /under "content" is not read/,
      /16 of 16 sampled answers take more than rollout.max_tokens \(8\)/,
    ];
    for (const warning of warnings) for (const text of [stderr, notes]) assert.match(text, warning);
    assert.match(notes, /Test of f-grpo: In 16 of 16 examples, the completion was cut off/);
    assert.equal(step.cut_off_completions, 4);
  });

  await t.step(
    "takes the adapter as RL found it for the KL reference",
    () => assert.ok(Math.abs(step.kl) < 1e-6),
  );

  await t.step("rank, evaluate and the library say what was cut or unread", async () => {
    for (const command of ["rank", "evaluate"]) {
      const { stderr } = await fgrpo([command, "--model", run, "--data", data]);
      assert.match(stderr, /16 of 16 examples, the completion was cut off[^]*under "content"/);
    }
    await using ranker = await loadRanker(run, { threads: 1 });
    const long = await ranker.rank({
      query: "Which?",
      candidates: [{ id: "a", text: "word ".repeat(20_000) }],
    });
    assert.deepEqual([long.shortened, long.unreadKey], [true, undefined]);
  });

  await t.step("its folder, or its adapter as another trainer writes it, can be model.path", async () => {
    using outside = scratchFolder(`${run}/model`);
    for (const name of ["fgrpo.json", "config.json"]) Deno.removeSync(`${outside.path}/${name}`);
    const configWith = async (path) => await loadConfig(undefined, [`model.path=${path}`]);
    for (const path of [run, outside.path]) {
      const { model, lora } = await configWith(path);
      assert.deepEqual([model.path, model.start_from, lora.rank], [tinyModel("qwen3"), path, 2]);
    }
    const merged = async (model) => {
      const out = folder.path();
      assert.equal((await fgrpo(["export", "--model", model, "--out", out, "--merge"])).code, 0);
      return Deno.readFileSync(`${out}/model.safetensors`);
    };
    assert.deepEqual(await merged(outside.path), await merged(run));
    editJson(`${outside.path}/adapter_config.json`, { use_dora: true });
    await refused(configWith(outside.path), /"use_dora".*merge_and_unload/);
  });
});

Deno.test("titles in a history reach the prompt of an actor", () => {
  const history = [{ id: "B01", title: "Steel kettle" }, "B02"];
  const example = parseExample({ id: 1, history, candidates: ["B03"], relevant: ["B03"] }, "made");
  const [sent, config] = [decodeExample(encodeExample(example)), configFor(tinyModel("qwen3"))];
  assert.match(writePrompt(sent, config), /\n- B01: \[Steel kettle\]\n- B02\n/);
  assert.match(writePrompt(sent, config, 1), /first:\n- B02\n/);
});

Deno.test("a draft in a thinking block that is never closed is no answer", () => {
  const draft = "<SLATE>Blur</SLATE><RANK>Blur</RANK>";
  const slateOf = (text, options) =>
    parseCompletion(text, LISTENER, "two-block", options).answer.slate?.length;
  assert.deepEqual([slateOf(`<think>${draft}`), slateOf(draft, { thinking: true })], [undefined, undefined]);
  assert.deepEqual([slateOf(`${draft}<think>`), slateOf(`</think>${draft}`, { thinking: true })], [1, 1]);
});

Deno.test("a comparison pretrains a whole language model once, as a run does, and hands it on", async () => {
  using folder = scratch();
  for (const split of SPLITS) {
    const examples = range(4).map((index) => ({ ...exampleToJson(LISTENER), id: `${split}-${index}` }));
    folder.write(jsonLines(examples), `data/${split}.jsonl`);
  }
  const flags = setFlags({
    ...{ "model.path": tinyModel("qwen3"), "data.dir": folder.path("data"), "prompt.system": "Hi." },
    ...{ "rollout.actors": 1, "rollout.grammar": true, "compute.threads": 1 },
    ...{ "reward.slate_cap": 2, "reward.rank_cap": 1 },
    ...{ "pretrain.steps": 3, "pretrain.learning_rate": 0.01, "warm_start.steps": 1, "train.steps": 0 },
  });
  const [run, comparison] = [folder.path("run"), folder.path("comparison")];
  const methods = ["--methods", "zero-shot,sft,warm-start"];
  for (const command of [["cluster", "--out", run], ["compare", "--out", comparison, ...methods]]) {
    const { code, stderr } = await fgrpo([...command, ...flags]);
    assert.equal(code, 0, stderr);
  }
  const lossesOf = (pattern) =>
    globSync(`${comparison}/runs/${pattern}`).map((dir) => metricsOf(dir).map(({ loss }) => loss));
  const losses = metricsOf(run).map(({ loss }) => loss);
  assert.deepEqual(lossesOf("pretrain-*"), [losses.slice(0, 3)]);
  assert.deepEqual(lossesOf("warm-start-two-block-*"), [losses.slice(3)]);
});
