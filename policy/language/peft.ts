/** LoRA adapters in PEFT's layout, ours and other trainers'. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { writeJson } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { HUB_ID } from "../../configs/paths.ts";
import type { LoraSettings } from "../../configs/schema/model.ts";
import { originOfSnapshot } from "../../storage/hub/cache.ts";
import { ADAPTER_CONFIG, readOptionalJson } from "../../storage/model_files.ts";
import {
  type LazyTensor,
  openSafetensors,
  type TensorSource,
  writeSafetensors,
} from "../../storage/safetensors/file.ts";
import { openShards, renamed } from "../../storage/safetensors/shards.ts";
import { openPretrained, resolveModelFolder } from "./base_model.ts";
import { saveLanguage } from "./save.ts";
import { ourName } from "./weights.ts";

const ADAPTER_WEIGHTS = "adapter_model.safetensors";

/** PEFT wraps a model twice, and names its tensors from the outside. */
const PEFT_PREFIX = "base_model.model.";

/** Settings under which an adapter is more than one pair of matrices a projection, all of one rank and scale. */
const VARIANTS = [
  "use_dora",
  "rank_pattern",
  "alpha_pattern",
  "modules_to_save",
  "layers_to_transform",
  "lora_bias",
];

const configSchema = z.looseObject({
  peft_type: z.string(),
  base_model_name_or_path: z.string().nullish(),
  revision: z.string().nullish(),
  r: z.int().positive().default(8),
  lora_alpha: z.number().positive().default(8),
  use_rslora: z.boolean().nullish(),
});

/** The adapter in `dir`, under our names. */
export async function openAdapter(dir: string): Promise<TensorSource> {
  const stored = await openSafetensors([join(dir, ADAPTER_WEIGHTS)]);
  return renamed(stored, [...stored.shapes.keys()], (name) => ourName(name.replace(PEFT_PREFIX, "")));
}

/** What another trainer's adapter adapts, and how. A base on the hub is fetched only with `download`. */
export async function describeAdapter(
  dir: string,
  { download = false } = {},
): Promise<{ folder: string; lora: LoraSettings }> {
  const path = join(dir, ADAPTER_CONFIG);
  const config = (await readOptionalJson(path, configSchema))!;
  const isSet = (value: unknown): boolean => value === true || Object.keys(value ?? {}).length > 0;
  const variant = config.peft_type === "LORA" ? VARIANTS.find((key) => isSet(config[key])) : "peft_type";
  if (variant !== undefined) {
    throw new InputError(
      `${path}: only plain LoRA can be read, and "${variant}" asks for more. ` +
        "Merge the adapter with PEFT's merge_and_unload, and give the merged folder.",
    );
  }
  const base = config.base_model_name_or_path ?? "";
  const local = base === "" ? undefined : [resolve(dir, base), resolve(base)].find(existsSync);
  if (local === undefined && !HUB_ID.test(base)) {
    throw new InputError(
      `${path}: its base model ${quote(base)} is not here. Set "base_model_name_or_path" to where it is.`,
    );
  }
  const { r: rank, lora_alpha, use_rslora } = config;
  return {
    folder: local ?? await resolveModelFolder({ path: base, download, revision: config.revision ?? "main" }),
    lora: {
      rank,
      alpha: use_rslora ? lora_alpha * Math.sqrt(rank) : lora_alpha,
      targets: targetsOf([...(await openAdapter(dir)).shapes.keys()]),
    },
  };
}

/**
 * Writes an adapter of the model in `baseFolder`, with its tokenizer, for the class that its `config.json` names.
 * @param options.textOnly For the class that `AutoModelForCausalLM` makes of it, which leaves out a vision tower.
 */
export async function saveAdapter(
  baseFolder: string,
  dir: string,
  adapter: readonly LazyTensor[],
  { rank, alpha }: LoraSettings,
  { textOnly = false } = {},
): Promise<void> {
  await saveLanguage(await openPretrained(baseFolder), baseFolder, dir);
  const names = [...(await openShards(baseFolder)).shapes.keys()];
  // `AutoModelForCausalLM` keeps Gemma 3's vision tower.
  const isNested = names.some((name) => textOnly ? name.includes("vision_tower.") : name !== ourName(name));
  const prefix = `${PEFT_PREFIX}model.${isNested ? "language_model." : ""}`;
  const entries = adapter.map((tensor) => ({ ...tensor, name: tensor.name.replace(/^model\./, prefix) }));
  await writeSafetensors(join(dir, ADAPTER_WEIGHTS), entries);
  const origin = originOfSnapshot(resolve(baseFolder));
  await writeJson(join(dir, ADAPTER_CONFIG), {
    peft_type: "LORA",
    task_type: "CAUSAL_LM",
    base_model_name_or_path: origin?.id ?? resolve(baseFolder),
    revision: origin?.commit,
    r: rank,
    lora_alpha: alpha,
    lora_dropout: 0,
    bias: "none",
    target_modules: targetsOf(adapter.map(({ name }) => name)),
    inference_mode: true,
  });
}

/** `q_proj` of `….q_proj.lora_A.weight`. */
function targetsOf(names: readonly string[]): string[] {
  return [...new Set(names.map((name) => name.split(".").at(-3) ?? name))].sort();
}
