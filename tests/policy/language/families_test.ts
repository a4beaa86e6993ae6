import assert from "node:assert/strict";
import { range } from "../../../base/lists.ts";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { openPolicy } from "../../../policy/kinds.ts";
import { openPretrained } from "../../../policy/language/base_model.ts";
import { parseModelConfig } from "../../../policy/language/model_config.ts";
import { Trainer } from "../../../policy/training/trainer.ts";
import { lazyTensors, writeSafetensors } from "../../../storage/safetensors/file.ts";
import { openShards } from "../../../storage/safetensors/shards.ts";
import { configFor, LISTENER, QUESTION, scratchFolder, specFor, tinyModel } from "../../support/models.ts";

async function promptOf(folder, settings) {
  const { codec, language: { tokenizer } } = await openPretrained(folder);
  return tokenizer.decode(codec(configFor(folder, settings)).prompt(LISTENER).tokens).join("");
}

for (const family of ["mistral", "gemma3"]) {
  Deno.test(`${family}: decoding past the sliding window agrees with the learner`, async () => {
    await using backend = await openCpuBackend({ threads: 1 });
    const rollout = { grammar: true, group_size: 2, max_tokens: 80 };
    using policy = await openPolicy(await specFor(tinyModel(family), { rollout }), backend);
    const groups = await policy.sample([LISTENER, QUESTION].map((example, seed) => ({ example, seed })));
    assert.ok(groups[0].completions.some(({ tokens }) => tokens.length > 50));
    const sampled = groups.flatMap(({ completions }) => completions.flatMap(({ logProbs }) => [...logProbs]));
    const learned = (await new Trainer(policy).logProbs(groups)).flat().flatMap((values) => [...values]);
    assert.ok(sampled.every((value, index) => Math.abs(value - learned[index]) < 1e-4));
  });
}

Deno.test("Gemma 3's older config, with a vision tower, means what Transformers takes it to", () => {
  const { architecture } = parseModelConfig({
    model_type: "gemma3",
    architectures: ["Gemma3ForConditionalGeneration"],
    text_config: {
      hidden_size: 2560,
      intermediate_size: 10240,
      num_hidden_layers: 34,
      sliding_window: 1024,
      rope_scaling: { factor: 8, rope_type: "linear" },
    },
  }, "config.json");
  const { layers, heads, kvHeads, headWidth, tiedHead, scoreScale, slidingWindow, rotaryFrequencies } =
    architecture;
  assert.deepEqual(range(34).filter((layer) => layers[layer] === "attention"), [5, 11, 17, 23, 29]);
  assert.deepEqual([heads, kvHeads, headWidth, tiedHead, scoreScale, slidingWindow.tokens], [
    8,
    4,
    256,
    true,
    1 / 16,
    1024,
  ]);
  // Half way along, the angle is one over the root of theta.
  assert.deepEqual(
    [rotaryFrequencies[64], slidingWindow.rotaryFrequencies[64]],
    [1 / 1000 / 8, 1 / 100].map(Math.fround),
  );
});

Deno.test("Gemma 3's text part is found beside a vision tower", async () => {
  using folder = scratchFolder(tinyModel("gemma3"));
  const text_config = JSON.parse(Deno.readTextFileSync(`${folder.path}/config.json`));
  Deno.writeTextFileSync(`${folder.path}/config.json`, JSON.stringify({ model_type: "gemma3", text_config }));
  const tensors = lazyTensors(await openShards(tinyModel("gemma3")));
  await writeSafetensors(`${folder.path}/model.safetensors`, [
    ...tensors.map((tensor) => ({ ...tensor, name: `language_model.${tensor.name}` })),
    ...["vision_tower.vision_model.post_layernorm.weight", "multi_modal_projector.mm_input_projection_weight"]
      .map((name) => ({ ...tensors[0], name })),
  ]);
  assert.equal(
    (await openPretrained(folder.path)).fingerprint,
    (await openPretrained(tinyModel("gemma3"))).fingerprint,
  );
});

Deno.test("a Mistral without a window attends to everything", () => {
  const config = JSON.parse(Deno.readTextFileSync(`${tinyModel("mistral")}/config.json`));
  assert.deepEqual(parseModelConfig({ ...config, sliding_window: null }, "config.json").architecture.layers, [
    "attention",
    "attention",
  ]);
});

Deno.test("a template that refuses a system message gets it at the start of the user's", async () => {
  assert.match(
    await promptOf(tinyModel("mistral"), { prompt: { system: "Be brief." } }),
    /\[INST\] Be brief\.\n\nSomeone enjoyed/,
  );
  assert.match(
    await promptOf(tinyModel("mistral"), { prompt: { version: 3, system: "Be brief." } }),
    /\[INST\] Be brief\.\n\nSomeone enjoyed[^]*<\/RANK>[^]*\[INST\] Someone enjoyed/,
  );
});

Deno.test("a base model, which has no chat template, gets plain text and ends at its end-of-text token", async () => {
  using folder = scratchFolder(tinyModel("llama"));
  Deno.removeSync(`${folder.path}/chat_template.jinja`);
  assert.match(
    await promptOf(folder.path, { prompt: { system: "Be brief." } }),
    /^<s> ?Be brief\.\n\nSomeone enjoyed[^]*\n\nAnswer:\n$/,
  );
  assert.match(
    await promptOf(folder.path, { prompt: { version: 3 } }),
    /Answer:\n<SLATE> Sleeping bag.*<\/RANK>\n\nSomeone enjoyed[^]*Answer:\n$/,
  );
  const { tokenizer, stopTokens } = (await openPretrained(folder.path)).language;
  assert.deepEqual(tokenizer.decode(stopTokens), ["</s>"]);
});
