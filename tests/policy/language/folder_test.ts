import assert from "node:assert/strict";
import { join } from "node:path";
import { openPretrained } from "../../../policy/language/base_model.ts";
import { parseModelConfig } from "../../../policy/language/model_config.ts";
import { type LazyTensor, lazyTensors, writeSafetensors } from "../../../storage/safetensors/file.ts";
import { openShards } from "../../../storage/safetensors/shards.ts";
import { editJson, scratchFolder, tinyModel } from "../../support/models.ts";

const SIZES = {
  vocab_size: 8,
  hidden_size: 8,
  intermediate_size: 8,
  num_hidden_layers: 4,
  num_attention_heads: 2,
};
const QWEN3 = { ...SIZES, model_type: "qwen3", num_key_value_heads: 1 };

function shardOf(folder: string): string {
  const names = [...Deno.readDirSync(folder)].map(({ name }) => name).filter((name) =>
    name.endsWith(".safetensors")
  );
  return join(folder, names.sort().at(-1)!);
}

/** Writes a sharded model again as one file, which takes precedence. */
async function rewrite(folder: string, change: (tensors: LazyTensor[]) => LazyTensor[]): Promise<void> {
  await writeSafetensors(join(folder, "model.safetensors"), change(lazyTensors(await openShards(folder))));
}

function filled(name: string, shape: number[], value: number): LazyTensor {
  return {
    name,
    shape,
    load: () => Promise.resolve(new Float32Array(shape.reduce((a, b) => a * b)).fill(value)),
  };
}

const DAMAGE: Record<string, [damage: (folder: string) => unknown, message: RegExp]> = {
  "a truncated shard": [
    (folder) => Deno.truncateSync(shardOf(folder), Deno.statSync(shardOf(folder)).size - 1),
    /model-\d+-of-\d+\.safetensors is truncated: it has \d+ bytes and needs \d+/,
  ],
  "a missing shard": [
    (folder) => Deno.removeSync(shardOf(folder)),
    /of-\d+\.safetensors: there is no such file/,
  ],
  "a missing index": [
    (folder) => Deno.removeSync(`${folder}/model.safetensors.index.json`),
    /no model\.safetensors/,
  ],
  "a shard outside the folder": [
    (folder) =>
      editJson(`${folder}/model.safetensors.index.json`, { weight_map: { a: "../other.safetensors" } }),
    /must be a file name/,
  ],
  "a missing tokenizer": [(folder) => Deno.removeSync(`${folder}/tokenizer.json`), /has no tokenizer\.json/],
  "a truncated tokenizer": [
    (folder) => Deno.truncateSync(`${folder}/tokenizer.json`, 99),
    /json is not valid JSON/,
  ],
  "a tokenizer larger than the model": [
    (folder) => editJson(`${folder}/tokenizer.json`, { added_tokens: [{ id: 600, content: "<x>" }] }),
    /has 601 tokens, but the model only 512/,
  ],
  "a broken chat template": [
    (folder) => Deno.writeTextFileSync(`${folder}/chat_template.jinja`, "{% for %}"),
    /chat template of .* failed/,
  ],
  "a missing config": [(folder) => Deno.removeSync(`${folder}/config.json`), /has no config\.json/],
  "a config of other sizes": [
    (folder) => editJson(`${folder}/config.json`, { intermediate_size: 41 }),
    /"model.layers.0.mlp.gate_proj.weight" has shape \[40,24\], where \[41,24\] is needed/,
  ],
  "a missing head": [
    (folder) => editJson(`${folder}/config.json`, { tie_word_embeddings: false }),
    /"lm_head.weight" is missing/,
  ],
  "a tensor that nothing would use": [
    (folder) => rewrite(folder, (all) => [...all, filled("model.layers.0.mlp.up_proj.bias", [40], 1)]),
    /no use for the tensor "model.layers.0.mlp.up_proj.bias"/,
  ],
  "a tied head that differs": [
    (folder) => rewrite(folder, (all) => [...all, filled("lm_head.weight", [512, 24], 1)]),
    /Set "tie_word_embeddings" to false/,
  ],
  "an adapter": [(folder) => Deno.writeTextFileSync(`${folder}/adapter_config.json`, "{}"), /export --merge/],
};

for (const [name, [damage, message]] of Object.entries(DAMAGE)) {
  Deno.test(`${name} gets a clear error`, async () => {
    using folder = scratchFolder(tinyModel("qwen3"));
    await damage(folder.path);
    await assert.rejects(openPretrained(folder.path), { name: "InputError", message });
  });
}

Deno.test("what we cannot compute is refused by name", () => {
  const refusals: [object, RegExp][] = [
    [{ model_type: "qwen3_moe" }, /"model_type" = "qwen3_moe" is not supported/],
    [{ architectures: ["Qwen3ForSequenceClassification"] }, /Qwen3ForSequenceClassification/],
    [{ hidden_act: "gelu" }, /"hidden_act" = "gelu"/],
    [{ use_sliding_window: true }, /"use_sliding_window" = true/],
    [{ layer_types: Array(4).fill("sliding_attention") }, /"sliding_attention"/],
    [{ layer_types: Array(4).fill("linear_attention") }, /"linear_attention"/],
    [{ quantization_config: { quant_method: "fp8" } }, /"quantization_config" is not supported/],
    [{ auto_map: { AutoModel: "own.Model" } }, /"auto_map"/],
    [{ rope_scaling: { type: "yarn", factor: 4 } }, /"yarn"/],
    [{ rope_parameters: { rope_type: "llama3", factor: 4 } }, /"low_freq_factor"/],
    [{ partial_rotary_factor: 0.5 }, /"partial_rotary_factor" = 0.5/],
    [{ num_key_value_heads: 3 }, /"num_key_value_heads" = 3/],
    [{ hidden_size: "8" }, /"hidden_size"/],
    [
      { model_type: "qwen3_5", text_config: { ...QWEN3, attn_output_gate: false } },
      /"attn_output_gate" = false/,
    ],
  ];
  for (const [change, message] of refusals) {
    assert.throws(() => parseModelConfig({ ...QWEN3, ...change }, "config.json"), {
      name: "InputError",
      message,
    });
  }
});

Deno.test("rotary settings mean the same in the layouts of Transformers 4 and 5", () => {
  const frequencies = (rope: object) =>
    parseModelConfig({ ...QWEN3, head_dim: 4, ...rope }, "config.json").architecture.rotaryFrequencies;
  assert.deepEqual(frequencies({ rope_theta: 16, rope_scaling: null }), [1, 0.25]);
  assert.deepEqual(frequencies({ rope_parameters: { rope_type: "default", rope_theta: 16 } }), [1, 0.25]);
  assert.deepEqual(frequencies({ rope_theta: 16, rope_scaling: { type: "linear", factor: 2 } }), [
    0.5,
    0.125,
  ]);
});

Deno.test("Qwen3.5 without layer types attends in every fourth layer, and rotates a quarter of each head", () => {
  const { architecture } = parseModelConfig({ ...QWEN3, model_type: "qwen3_5_text" }, "config.json");
  assert.deepEqual(architecture.layers, ["gated-delta", "gated-delta", "gated-delta", "attention"]);
  assert.equal(architecture.rotaryFrequencies.length, 256 / 4 / 2);
});

Deno.test("stop tokens come from the template, the tokenizer and both configs", async () => {
  using folder = scratchFolder(tinyModel("llama"));
  editJson(`${folder.path}/generation_config.json`, { eos_token_id: [7, 8] });
  editJson(`${folder.path}/config.json`, { eos_token_id: 9 });
  const { tokenizer, stopTokens } = (await openPretrained(folder.path)).language;
  assert.deepEqual(stopTokens, [tokenizer.idOf("<|eot|>"), tokenizer.idOf("</s>"), 7, 8, 9]);
});

Deno.test("the fingerprint follows the weights, not how the files were saved", async () => {
  const { fingerprint } = await openPretrained(tinyModel("qwen3"));
  using folder = scratchFolder(tinyModel("qwen3"));
  for (const name of ["config.json", "tokenizer_config.json", "chat_template.jinja"]) {
    const path = join(folder.path, name);
    Deno.writeTextFileSync(path, "\uFEFF" + Deno.readTextFileSync(path).replaceAll("\n", "\r\n"));
  }
  const embeddings = (all: LazyTensor[]) => all.find(({ name }) => name === "model.embed_tokens.weight")!;
  await rewrite(folder.path, (all) => [...all.toReversed(), { ...embeddings(all), name: "lm_head.weight" }]);
  assert.equal((await openPretrained(folder.path)).fingerprint, fingerprint);

  await rewrite(
    folder.path,
    (all) => all.map((t) => t.name === "model.norm.weight" ? filled(t.name, [24], 1) : t),
  );
  assert.notEqual((await openPretrained(folder.path)).fingerprint, fingerprint);
});

Deno.test("an unknown key is refused by name if it may change the model, and a tool's note is not", () => {
  const changes = {
    residual_multiplier: 0.2,
    no_rope_layers: [1, 0],
    num_experts: 8,
    use_qk_norm: true,
    logit_scale: 4,
  };
  for (const [key, value] of Object.entries(changes)) {
    for (
      const config of [{ ...QWEN3, [key]: value }, {
        model_type: "gemma3",
        text_config: { ...SIZES, [key]: value },
      }]
    ) {
      assert.throws(() => parseModelConfig(config, "config.json"), new RegExp(`"${key}".* may change`));
    }
  }
  const notes = {
    rope_interleaved: false,
    is_llama_config: true,
    unsloth_version: "2025.3",
    attention_dropout: 0.1,
    max_window_layers: 28,
    mtp_num_hidden_layers: 1,
    cache_implementation: "hybrid",
    _attn_implementation_autoset: true,
  };
  assert.deepEqual(
    parseModelConfig({ ...QWEN3, ...notes }, "config.json"),
    parseModelConfig(QWEN3, "config.json"),
  );
});
