import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { parseConfig } from "../../policy/config.ts";
import { readModelFolder } from "../../policy/model_folder.ts";
import { predictionOf } from "../../ranking/metrics.ts";
import { BLOCKS, writeCompletion } from "../../ranking/names.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { openingMessages, writePrompt } from "../../ranking/prompts.ts";
import { narrowPool, warmStartTarget } from "../../ranking/targets.ts";
import { WORDING } from "../../ranking/wording.ts";
import { configFor, QUESTION, scratchFolder, tinyModel } from "../support/models.ts";

const configOf = (prompt) => configFor("model", { prompt });

Deno.test("a new run of a language model, and a model as published, get our wording", async () => {
  const path = tinyModel("qwen3");
  for (
    const { prompt } of [
      await loadConfig(undefined, [`model.path=${path}`]),
      (await readModelFolder(path)).spec.config,
    ]
  ) {
    assert.deepEqual([prompt.wording, prompt.one_line], [WORDING, true]);
  }
});

Deno.test("a resumed run keeps the wording that it began with", async () => {
  const overrides = [`model.path=${tinyModel("qwen3")}`];
  const config = await loadConfig(undefined, overrides);
  config.prompt.wording = { ...WORDING, system: "Of another release." };
  using began = scratchFolder();
  Deno.writeTextFileSync(`${began.path}/run.json`, JSON.stringify({ format: 2, config }));
  assert.deepEqual(await loadConfig(undefined, overrides, { resumed: began.path }), config);
});

Deno.test("version 2 has a system message, the rules, and an example with the format's blocks", () => {
  for (
    const [format, blocks] of Object.entries({
      "two-block": ["slate", "rank"],
      "select": ["slate"],
      "rank-only": ["rank"],
    })
  ) {
    const [, example] = writePrompt(QUESTION, configOf({ version: 2, format })).split("Answer in this form:");
    assert.deepEqual(Object.keys(parseCompletion(example, QUESTION, format).answer), blocks);
    assert.equal(example.match(/<\//g).length, blocks.length);
  }
});

Deno.test("our opening messages come only with our wording", () => {
  const own = { version: 3, evidence: { "two-block": "{query} {candidates}" } };
  const roles = (prompt) => openingMessages("evidence", configOf(prompt)).map(({ role }) => role).join();
  assert.deepEqual(
    [{}, { version: 2 }, { version: 3 }, own, { ...own, system: "Hello." }].map(roles),
    ["", "system", "system,user,assistant", "", "system"],
  );
});

Deno.test("the worked example is answered rightly, on one line, and within the caps", () => {
  for (const example of WORDING.examples) {
    for (const format of Object.keys(BLOCKS)) {
      for (const [names, cap] of [["id", 1], ["title", 5]]) {
        const prompt = { wording: WORDING, one_line: true, format, names };
        const config = configFor("model", { prompt, reward: { slate_cap: cap, rank_cap: cap } });
        const { content } = openingMessages(example.task, config).at(-1);
        const { answer } = parseCompletion(content, example, format, { naming: config.prompt });
        const { ranking, wellFormed } = predictionOf(answer, format);
        assert.deepEqual([ranking, wellFormed], [example.answer.slice(0, cap), true]);
        assert.doesNotMatch(content, /\n/);
      }
    }
  }
});

Deno.test("any list of titles reads back as the candidates that it names", () => {
  const title = fc.oneof(fc.constantFrom("", "A", "a", "A, B", "B", "P1", "</RANK>"), fc.string());
  fc.assert(
    fc.property(fc.array(title, { minLength: 1, maxLength: 8 }), (titles) => {
      const candidates = titles.map((title, index) => ({ id: `P${index + 1}`, title, text: "" }));
      const [example, naming, ids] = [
        { ...QUESTION, candidates },
        { names: "title" },
        candidates.map(({ id }) => id),
      ];
      const text = writeCompletion(example, { slate: ids, rank: ids.toReversed() }, "two-block", naming);
      const { slate, ranking } = predictionOf(
        parseCompletion(text, example, "two-block", { naming }).answer,
        "two-block",
      );
      assert.deepEqual([slate, ranking], [ids, ids.toReversed()]);
    }),
    { seed: 1 },
  );
});

Deno.test("by title, the prompt shows no id, and an id in the answer earns nothing", () => {
  const config = configOf({ version: 2, names: "title" });
  const text = writePrompt(QUESTION, config);
  assert.match(text, /\n- Vltava: Passage 1 [^]*\n- Vltava \(2\): Passage 4 /);
  assert.doesNotMatch(text, /P\d/);
  const { answer } = parseCompletion("<RANK>P1, Vltava</RANK>", QUESTION, "rank-only", {
    naming: config.prompt,
  });
  assert.deepEqual(predictionOf(answer, "rank-only").ranking, ["P1 (not offered)", "P1"]);
});

Deno.test("the decoupled ranker sees the pool and the slate, and may rank only the slate", () => {
  const example = narrowPool(QUESTION, ["P10", "P2"]);
  const [latest, first] = [2, 1].map((version) => configOf({ version, format: "rank-slate" }));
  assert.match(writePrompt(example, latest), /- P1: [^]*- P12: [^]*The shortlist is: P10, P2\./);
  assert.doesNotMatch(writePrompt(example, first), /- P1: /);
  const { answer } = parseCompletion("<RANK>P1, P10</RANK>", example, "rank-slate", {
    naming: latest.prompt,
  });
  assert.deepEqual(predictionOf(answer, "rank-slate").ranking, ["P1 (not offered)", "P10"]);
});

Deno.test("a target of the relevant items ranks them in its slate's order, which is random among ties", () => {
  const config = parseConfig({});
  const targets = range(20).map((seed) => warmStartTarget(QUESTION, config, new Random(seed), "relevant"));
  for (const { slate, rank } of targets) assert.deepEqual(slate, rank);
  assert.deepEqual(new Set(targets.map(({ rank }) => rank.join())), new Set(["P1,P10", "P10,P1"]));
});

Deno.test("a teacher's target has no noise", () => {
  const example = { ...QUESTION, relevant: new Map([["P2", 1], ["P7", 3], ["P4", 2]]) };
  const config = parseConfig({ reward: { rank_cap: 2 } });
  for (const seed of [1, 2, 3]) {
    assert.deepEqual(warmStartTarget(example, config, new Random(seed), "teacher"), {
      slate: ["P7", "P4", "P2"],
      rank: ["P7", "P4"],
    });
  }
});

Deno.test("a model that repeats the worked example names nothing in a usual pool, and version 3 keeps its own", () => {
  const answerIn = (prompt, task = "evidence") => openingMessages(task, configOf(prompt)).at(-1).content;
  const pool = ["P1", "P2", "P3", "Paris", "Louvre", "Compass", "Sleeping bag"];
  const example = { ...QUESTION, candidates: pool.map((id) => ({ id, title: id, text: "" })) };
  for (const task of ["evidence", "recommendation"]) {
    for (const names of ["id", "title"]) {
      const { slate } =
        parseCompletion(answerIn({ wording: WORDING, names }, task), example, "two-block").answer;
      assert.ok(slate.length > 0 && slate.every(({ inPool }) => !inPool), `${task} by ${names}`);
    }
  }
  assert.match(answerIn({ version: 3 }), /P3, P1/);
});
