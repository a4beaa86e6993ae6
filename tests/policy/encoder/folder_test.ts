import assert from "node:assert/strict";
import { cpSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { mapValues } from "../../../base/lists.ts";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { parseBertConfig } from "../../../policy/nn/encoder/config.ts";
import { copyEncoderFolder, openEncoderFolder } from "../../../policy/nn/encoder/folder.ts";
import { decodeSafetensors, encodeSafetensors } from "../../support/safetensors.ts";
import { refused, scratch } from "../../support/scratch.ts";
import { encodeWith, tinyEncoder, tokenizerOf } from "./support.ts";

const [CROSS_ENCODER, EMBEDDER] = [tinyEncoder("bert-cross-encoder"), tinyEncoder("bert-embedder")];
const readJson = (path) => JSON.parse(Deno.readTextFileSync(path));

/** A copy of `source`. A change to a JSON file is keys to set, a function of its content, or null to remove it. */
function changed(changes, source = EMBEDDER) {
  const folder = scratch();
  cpSync(source, folder.dir, { recursive: true });
  for (const [name, change] of Object.entries(changes)) {
    const path = folder.path(name);
    if (change === null) Deno.removeSync(path);
    else {
      const json = existsSync(path) ? readJson(path) : {};
      folder.write(
        JSON.stringify(typeof change === "function" ? change(json) : { ...json, ...change }),
        name,
      );
    }
  }
  return folder;
}

function changeWeights(folder, change) {
  const tensors = decodeSafetensors(Deno.readFileSync(folder.path("model.safetensors")), "weights");
  folder.write(encodeSafetensors(change(tensors)), "model.safetensors");
}

async function vectorOf(path) {
  await using backend = await openCpuBackend({ threads: 1 });
  return (await encodeWith(backend, path, [["the river"]], 64))[0].vector;
}

Deno.test("a folder says what it holds", async () => {
  const summary = async (path) => {
    const { kind, width, maxTokens } = await openEncoderFolder(path);
    return [kind, width, maxTokens];
  };
  assert.deepEqual(await summary(CROSS_ENCODER), ["cross-encoder", 32, 512]);
  assert.deepEqual(await summary(EMBEDDER), ["embedder", 32, 128]);
});

Deno.test("a copy follows links, leaves other files, and has the same fingerprint", async () => {
  using linked = scratch();
  using copy = scratch();
  for (const name of readdirSync(EMBEDDER)) Deno.symlinkSync(join(EMBEDDER, name), linked.path(name));
  linked.write("unread", "pytorch_model.bin");
  await copyEncoderFolder(linked.dir, copy.path("encoder"));
  const entries = readdirSync(copy.path("encoder"), { recursive: true, withFileTypes: true });
  assert.ok(entries.every((entry) => !entry.isSymbolicLink() && entry.name !== "pytorch_model.bin"));
  const [original, copied] = await Promise.all([EMBEDDER, copy.path("encoder")].map(openEncoderFolder));
  assert.equal(copied.fingerprint, original.fingerprint);
});

Deno.test("the fingerprint changes with the config, the tokenizer, the pooling and any weight", async () => {
  using stack = new DisposableStack();
  const folders = [
    {},
    {},
    { "config.json": { layer_norm_eps: 1e-5 } },
    { "tokenizer_config.json": { do_lower_case: false } },
    { "1_Pooling/config.json": { pooling_mode: "cls" } },
  ].map((changes) => stack.use(changed(changes)));
  const bytes = Deno.readFileSync(folders[1].path("model.safetensors"));
  bytes[bytes.length >> 1] ^= 1;
  folders[1].write(bytes, "model.safetensors");
  const opened = await Promise.all(folders.map(({ dir }) => openEncoderFolder(dir)));
  assert.equal(new Set(opened.map(({ fingerprint }) => fingerprint)).size, folders.length);
});

Deno.test("pooling follows the modules", async () => {
  using plain = changed({ "modules.json": null });
  const [mean, normalized] = [await vectorOf(plain.dir), await vectorOf(EMBEDDER)];
  const length = Math.hypot(...mean);
  assert.ok(length > 2 && mean.every((value, i) => Math.abs(value / length - normalized[i]) < 1e-6));

  // With a cross-encoder's weights, the first token's state is the first half of that one's vector.
  using first = changed({
    "modules.json": (modules) => modules.slice(0, 2),
    "1_Pooling/config.json": { pooling_mode_mean_tokens: false, pooling_mode_cls_token: true },
  });
  cpSync(join(CROSS_ENCODER, "model.safetensors"), first.path("model.safetensors"));
  assert.deepEqual(await vectorOf(first.dir), (await vectorOf(CROSS_ENCODER)).slice(0, 32));
});

Deno.test("weights may have TensorFlow's names, and be in 16 bits", async () => {
  using folder = changed({});
  const oldName = (name) => name.replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta");
  changeWeights(folder, (tensors) => {
    const halved = mapValues(tensors, ({ shape, data }) => ({ shape, data: new Float16Array(data) }));
    return Object.fromEntries(Object.entries(halved).map(([name, tensor]) => [oldName(name), tensor]));
  });
  const [found, wanted] = [await vectorOf(folder.dir), await vectorOf(EMBEDDER)];
  assert.ok(wanted.every((value, i) => Math.abs(value - found[i]) < 2e-3));
});

Deno.test("tokenizer_config.json decides about case", async () => {
  using folder = changed({ "tokenizer_config.json": { do_lower_case: false } });
  assert.deepEqual((await tokenizerOf(folder.dir)).tokenize(["A a"], 9).ids, [2, 1, 5, 3]);
});

Deno.test("prefixes come from the folder's prompts", async () => {
  for (
    const [file, expected] of [
      [{}, { query: "", passage: "" }],
      [{ prompts: { query: "Q: ", document: "", passage: "P: " } }, { query: "Q: ", passage: "P: " }],
      [{ prompts: { all: "A: ", query: "Q: " }, default_prompt_name: "all" }, {
        query: "Q: ",
        passage: "A: ",
      }],
      [{ prompts: { clustering: "C: " } }, { query: "", passage: "" }],
    ]
  ) {
    using folder = changed({ "config_sentence_transformers.json": file });
    assert.deepEqual((await openEncoderFolder(folder.dir)).modules.prefixes, expected);
  }
});

Deno.test("an architecture is refused from its config alone", async () => {
  const config = readJson(join(CROSS_ENCODER, "config.json"));
  parseBertConfig(config, "here");
  for (
    const [change, message] of [
      [{ model_type: "deberta" }, /^here: "model_type" = "deberta" is not supported.*bert, roberta/],
      [{ rotary_emb_base: 1000 }, /"rotary_emb_base"/],
      [{ hidden_act: "relu" }, /"hidden_act" = "relu"/],
      [{ position_embedding_type: "relative_key" }, /"position_embedding_type"/],
      [{ architectures: ["BertForTokenClassification"] }, /"BertForTokenClassification" is not supported/],
      [{ id2label: { 0: "a", 1: "b", 2: "c" } }, /has 3 labels/],
      [{ num_attention_heads: 5 }, /must be a multiple/],
      [{ num_hidden_layers: 1e9 }, /"num_hidden_layers"/],
    ]
  ) await refused(() => parseBertConfig({ ...config, ...change }, "here"), message);
  await refused(() => parseBertConfig(null, "here"), /^here:/);
});

Deno.test("a folder that we would misread is refused", async () => {
  const dense = { path: "2_Dense", type: "sentence_transformers.models.Dense" };
  for (
    const [changes, message] of [
      [{ "config.json": null }, /has no config.json/],
      [{ "model.safetensors": null }, /has no model.safetensors/],
      [{ "tokenizer.json": null }, /has no tokenizer.json.*vocab.txt/],
      [{ "tokenizer.json": { model: { type: "BPE", vocab: {} } } }, /"BPE" is not supported/],
      [{ "config.json": { vocab_size: 20 } }, /tokens or token types that the model lacks/],
      [{ "config.json": { num_hidden_layers: 1 } }, /no use for the tensor "encoder.layer.1/],
      [
        { "config.json": { pre_layer_norm: true } },
        /"pre_layer_norm" = true is not supported. It may change/,
      ],
      [{ "config.json": { intermediate_size: 8 } }, /does not match its config.json/],
      [{ "modules.json": (modules) => modules.with(2, dense) }, /models.Dense" is not supported/],
      [{ "1_Pooling/config.json": null }, /1_Pooling.config.json is missing/],
      [{ "1_Pooling/config.json": { pooling_mode_max_tokens: true } }, /"mean_tokens,max_tokens"/],
    ]
  ) {
    using folder = changed(changes);
    await refused(openEncoderFolder(folder.dir), message);
  }
  await refused(openEncoderFolder(join(EMBEDDER, "config.json")), /is a file/);
});
