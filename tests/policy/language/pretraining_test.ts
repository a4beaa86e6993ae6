import assert from "node:assert/strict";
import { range, sum } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { openBackend } from "../../../compute/open.ts";
import { parseExample } from "../../../data/examples.ts";
import { describePolicy, openPolicy } from "../../../policy/kinds.ts";
import { openPretrained } from "../../../policy/language/base_model.ts";
import { nextLineGroups } from "../../../policy/language/pretraining.ts";
import { Trainer } from "../../../policy/training/trainer.ts";
import { configFor, LISTENER, QUESTION, specFor, tinyModel } from "../../support/models.ts";
import { refused } from "../../support/scratch.ts";

const MODEL = tinyModel("qwen3");

async function groupsOf(examples, settings = {}, changes = {}) {
  const { language } = await openPretrained(MODEL);
  const groups = nextLineGroups(
    { ...language, ...changes },
    configFor(MODEL, settings),
    examples,
    new Random(1),
  );
  return { groups, text: (tokens) => language.tokenizer.decode(tokens).join("") };
}

/** Someone who goes through the letters in order. */
function reader(first) {
  const letters = [..."abcdef"];
  const [next, ...history] = [3, 0, 1, 2].map((step) => letters[(first + step) % letters.length]);
  return parseExample({ id: `reader${first}`, history, candidates: letters, relevant: [next] }, "reader");
}

Deno.test("pretraining reads a history as a prompt shows it, and then a relevant item", async () => {
  const settings = { prompt: { system: "Hi.", recommendation: { "two-block": "{history}\n{candidates}" } } };
  const { groups: [{ prompt, continuations }], text } = await groupsOf([LISTENER], settings);
  const read = text([...prompt, ...continuations[0].tokens]);
  const asked = text((await openPretrained(MODEL)).codec(configFor(MODEL, settings)).prompt(LISTENER).tokens);
  assert.equal(read, asked.slice(0, asked.indexOf("- Björk")) + "- 坂本龍一\n");
});

Deno.test("pretraining keeps the latest items that model.max_history and the context allow", async () => {
  const { groups: [whole], text } = await groupsOf([reader(0)]);
  const contextLength = whole.prompt.length + whole.continuations[0].tokens.length - 1;
  for (const cut of [[{ model: { max_history: 2 } }], [{}, { contextLength }]]) {
    const { groups } = await groupsOf([reader(0)], ...cut);
    assert.equal(text(groups[0].continuations[0].tokens), "- b\n- c\n- d\n");
  }
});

Deno.test("every token of a pretraining batch weighs the same, in however many groups", async () => {
  const { groups } = await groupsOf([LISTENER, ...range(11).map(reader)]);
  const continuations = groups.flatMap(({ continuations }) => continuations);
  const weights = continuations.flatMap(({ terms }) => [...terms.weight]);
  assert.deepEqual([groups.length, continuations.length, new Set(weights).size], [2, 12, 1]);
  assert.ok(Math.abs(sum(weights) - 1) < 1e-5);
});

Deno.test("pretraining teaches a language model which item follows which", async () => {
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  using policy = await openPolicy(await specFor(MODEL), backend);
  using trainer = new Trainer(policy);
  await trainer.begin("pretrain");
  const readers = range(6).map(reader);
  const before = await trainer.validationLoss("pretrain", readers, 0);
  for (const seed of range(60)) await trainer.pretrain(readers, { seed, learningRate: 0.01 });
  // All letters are equally common, so without their order no line would get easier. The first of four cannot.
  assert.ok(await trainer.validationLoss("pretrain", readers, 0) < 0.45 * before);
});

Deno.test("a language model is pretrained gently by default, and only on histories", async () => {
  const config = configFor(MODEL, { pretrain: { steps: 5 } });
  assert.equal(config.pretrain.learning_rate, config.warm_start.learning_rate);
  await refused(
    describePolicy(config, { train: [QUESTION], validation: [], test: [] }),
    /pretrain\.steps: a language model is pretrained on histories/,
  );
});
