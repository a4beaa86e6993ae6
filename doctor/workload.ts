import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Config } from "../configs/config.ts";
import { HUB_ID } from "../configs/paths.ts";
import type { ModelSettings } from "../configs/schema/model.ts";
import { loadDataset } from "../data/dataset.ts";
import { itemsOf } from "../policy/item/catalogue.ts";
import { itemModel } from "../policy/item/spec.ts";
import { openPretrained, resolveModelFolder } from "../policy/language/base_model.ts";
import { parseModelConfig } from "../policy/language/model_config.ts";
import { FINAL_NORM } from "../policy/nn/transformer/shapes.ts";
import type { Example } from "../ranking/example.ts";
import { readConfigJson } from "../storage/model_files.ts";
import type { Workload } from "./memory.ts";

/** Without a tokenizer to count with, and without `prompt.max_tokens`. */
const ASSUMED_PROMPT_TOKENS = 2048;

/** Only this many examples are turned into tokens: the longest in characters. */
const LONGEST_EXAMPLES = 64;

/** The architecture and sequence lengths of a config. A folder that holds only `config.json` will do. */
export async function workloadOf(config: Config): Promise<Workload> {
  const folder = config.model.path === undefined ? undefined : await folderOf(config.model);
  if (folder && existsSync(join(folder, "config.json")) && !existsSync(join(folder, "tokenizer.json"))) {
    return await readConfigJson(folder, "a language model", (json, path) => ({
      architecture: parseModelConfig(json, path).architecture,
      // A model with several parts states its type within the part.
      storedIn16Bits: /"(torch_)?dtype":"b?float16"/.test(JSON.stringify(json)),
      promptTokens: config.prompt.max_tokens ?? ASSUMED_PROMPT_TOKENS,
      completionTokens: config.rollout.max_tokens,
    }));
  }

  const { train, validation, test } = await loadDataset(config.data, { labelled: "optional" });
  const pretrained = folder === undefined ? undefined : await openPretrained(folder);
  const base = pretrained ?? itemModel({ config, items: itemsOf(train) });
  const codec = base.codec(config);
  const prompts = longest([...train, ...validation, ...test]).map((example) =>
    codec.prompt(example).tokens.length
  );
  const norm = await pretrained?.tensors.read(FINAL_NORM, { keep16: true });
  const { reward: { slate_cap, rank_cap }, rollout: { max_tokens } } = config;
  return {
    architecture: base.architecture,
    storedIn16Bits: norm?.data instanceof Float16Array,
    promptTokens: Math.max(...prompts),
    completionTokens: folder ? max_tokens : slate_cap + rank_cap + 2,
  };
}

/** The sizes of the paper's models ship with us, so that nobody downloads one only to learn that it does not fit. */
async function folderOf(model: ModelSettings): Promise<string> {
  const shipped = fileURLToPath(new URL(`../configs/models/${model.path}/config.json`, import.meta.url));
  if (!HUB_ID.test(model.path ?? "") || !existsSync(shipped)) return await resolveModelFolder(model);
  return await resolveModelFolder({ ...model, download: false }).catch(() => dirname(shipped));
}

function longest(examples: readonly Example[]): Example[] {
  return examples.map((example) => ({ example, length: JSON.stringify(example).length }))
    .sort((a, b) => b.length - a.length)
    .slice(0, LONGEST_EXAMPLES)
    .map(({ example }) => example);
}
