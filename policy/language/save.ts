import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { writeAtomically, writeJson } from "../../base/files.ts";
import { mapValues } from "../../base/lists.ts";
import { PROCESSOR_FILES, readOptionalJson, TOKENIZER_FILES } from "../../storage/model_files.ts";
import { type LazyTensor, lazyTensors, writeSafetensors } from "../../storage/safetensors/file.ts";
import type { Dtype } from "../../storage/safetensors/numbers.ts";
import { openShards, WEIGHTS_FILE } from "../../storage/safetensors/shards.ts";
import { openPretrained, type Pretrained } from "./base_model.ts";
import { PLAIN_TEXT } from "./chat.ts";
import { isTiedCopy, ourName } from "./weights.ts";

const TORCH_DTYPES: Readonly<Record<Dtype, string>> = { F32: "float32", F16: "float16", BF16: "bfloat16" };

/** Writes the base model with `changed` in place of its own weights. Parts that we never run are carried over. */
export async function saveModel(
  baseFolder: string,
  dir: string,
  changed: readonly LazyTensor[],
  dtype: Dtype,
): Promise<void> {
  const [base, shards] = [await openPretrained(baseFolder), await openShards(baseFolder)];
  const byName = new Map(changed.map((tensor) => [tensor.name, tensor]));
  const entries = lazyTensors(shards).filter(({ name }) => !isTiedCopy(name, base.architecture))
    .map((stored) => ({ ...byName.get(ourName(stored.name)) ?? stored, name: stored.name }));
  await saveLanguage(base, baseFolder, dir);
  await copyFiles(baseFolder, dir, PROCESSOR_FILES);
  await writeSafetensors(join(dir, WEIGHTS_FILE), entries, dtype);
  const config = await readOptionalJson(join(baseFolder, "config.json"), z.looseObject({}));
  await writeJson(join(dir, "config.json"), withDtype(config ?? {}, dtype));
}

/** The tokenizer, and settings under which `generate` decodes as we do: greedily, with no penalty, to any stop token. */
export async function saveLanguage({ language }: Pretrained, baseFolder: string, dir: string): Promise<void> {
  await Deno.mkdir(dir, { recursive: true });
  await copyFiles(baseFolder, dir, TOKENIZER_FILES);
  if (language.chat.source === PLAIN_TEXT) {
    await writeAtomically(join(dir, "chat_template.jinja"), PLAIN_TEXT);
  }
  await writeJson(join(dir, "generation_config.json"), {
    do_sample: false,
    eos_token_id: language.stopTokens,
    pad_token_id: language.stopTokens[0],
  });
}

/** Copies contents alone: the hub's cache holds links, and read-only files. */
export async function copyFiles(from: string, to: string, names: readonly string[]): Promise<void> {
  for (const name of names.filter((name) => existsSync(join(from, name)))) {
    await writeAtomically(join(to, name), await Deno.readFile(join(from, name)));
  }
}

/** Transformers loads weights in the type that the config and its parts name, by a new key or an old one. */
function withDtype(config: object, dtype: Dtype): object {
  const parts = mapValues({ ...config }, (value: unknown, key) => {
    const isPart = ["text_config", "vision_config"].includes(key) && value instanceof Object;
    return isPart ? withDtype(value, dtype) : value;
  });
  return { ...parts, dtype: TORCH_DTYPES[dtype], torch_dtype: TORCH_DTYPES[dtype] };
}
