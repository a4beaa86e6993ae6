import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Random } from "../../base/random.ts";
import { parseConfig, readConfig } from "../../configs/load.ts";
import { configOfRun } from "../../coordinator/default_config.ts";
import { readModelFolder } from "../../policy/model_folder.ts";
import { predictionOf } from "../../ranking/metrics.ts";
import { writeCompletion } from "../../ranking/names.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { systemMessage, writePrompt } from "../../ranking/prompts.ts";
import { narrowPool, warmStartTarget } from "../../ranking/targets.ts";
import { configFor, QUESTION, tinyModel } from "../support/models.ts";

const configOf = (prompt) => configFor("model", { prompt });

Deno.test("a new run of a language model, and a model as published, get the latest prompts", async () => {
  const versionOf = async (...set) => (await configOfRun(await readConfig(undefined, set))).prompt.version;
  const path = `model.path=${tinyModel("qwen3")}`;
  assert.deepEqual([await versionOf(path), await versionOf(path, "prompt.version=1"), await versionOf()], [
    2,
    1,
    undefined,
  ]);
  assert.equal((await readModelFolder(tinyModel("qwen3"))).spec.config.prompt.version, 2);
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
  const own = { version: 2, evidence: { "two-block": "{query} {candidates}" } };
  assert.deepEqual(
    [{ version: 2 }, {}, own].map((prompt) => typeof systemMessage("evidence", configOf(prompt))),
    ["string", "undefined", "undefined"],
  );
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

Deno.test("a teacher's target has no noise", () => {
  const example = { ...QUESTION, relevant: new Map([["P2", 1], ["P7", 3], ["P4", 2]]) };
  const { reward } = parseConfig({ reward: { rank_cap: 2 } });
  for (const seed of [1, 2, 3]) {
    assert.deepEqual(warmStartTarget(example, reward, new Random(seed), "teacher"), {
      slate: ["P7", "P4", "P2"],
      rank: ["P7", "P4"],
    });
  }
});
