/** What sentence-transformers' own files say about a model: how it pools, its prefixes, and how much it reads. */
import { basename, join } from "node:path";
import { z } from "zod";
import { InputError } from "../../../base/errors.ts";
import type { ModelSettings } from "../../../configs/schema/model.ts";
import { readOptionalJson, unsupported } from "../../../storage/model_files.ts";
import type { EncoderKind } from "./config.ts";

/** The text that goes before each query, and before each passage. */
export interface Prefixes {
  readonly query: string;
  readonly passage: string;
}

export interface Modules {
  readonly pooling: "mean" | "cls";
  /** Whether an embedding is scaled to length 1. */
  readonly normalizes: boolean;
  readonly lowercases: boolean;
  readonly prefixes: Prefixes;
  readonly maxTokens?: number;
  /** The files that this comes from, if they are there, relative to the folder. */
  readonly files: readonly string[];
}

const [MODULES_FILE, SETTINGS_FILE, PROMPTS_FILE] = [
  "modules.json",
  "sentence_bert_config.json",
  "config_sentence_transformers.json",
];

const ORDER: Record<EncoderKind, readonly string[]> = {
  "cross-encoder": ["Transformer"],
  embedder: ["Transformer", "Pooling", "Normalize"],
};

const modulesSchema = z.array(z.object({
  type: z.string(),
  path: z.string().refine((path) => path === basename(path) && path !== "..", "must be a folder's name"),
}));
const settingsSchema = z.object({
  max_seq_length: z.int().min(1).nullish(),
  do_lower_case: z.boolean().nullish(),
});
const promptsSchema = z.object({
  default_prompt_name: z.string().nullish(),
  prompts: z.record(z.string(), z.string().nullable()).nullish(),
});

/** Without these files a model pools by the mean, as in sentence-transformers. */
export async function readModules(folder: string, kind: EncoderKind): Promise<Modules> {
  const path = join(folder, MODULES_FILE);
  const modules = await readOptionalJson(path, modulesSchema) ?? [];
  modules.forEach(({ type }, index) => {
    if (type.startsWith("sentence_transformers.") && type.split(".").at(-1) === ORDER[kind][index]) return;
    throw unsupported(path, `${index}.type`, type, `This ${kind} can have only: ${ORDER[kind].join(", ")}.`);
  });
  const [transformer, pooling, normalize] = modules;
  if (transformer?.path) {
    throw unsupported(path, "0.path", transformer.path, "Save the model again with sentence-transformers.");
  }
  const settings = await readOptionalJson(join(folder, SETTINGS_FILE), settingsSchema);
  const poolingFile = pooling && `${pooling.path}/config.json`;
  return {
    pooling: poolingFile ? await readPooling(join(folder, poolingFile)) : "mean",
    normalizes: normalize !== undefined,
    lowercases: settings?.do_lower_case ?? false,
    prefixes: await readPrefixes(join(folder, PROMPTS_FILE), kind),
    maxTokens: settings?.max_seq_length ?? undefined,
    files: [MODULES_FILE, SETTINGS_FILE, PROMPTS_FILE, ...poolingFile ? [poolingFile] : []],
  };
}

/** A config's prefixes, or else the model's own. */
export function prefixesOf({ prefixes }: Modules, { query_prefix, passage_prefix }: ModelSettings): Prefixes {
  return { query: query_prefix ?? prefixes.query, passage: passage_prefix ?? prefixes.passage };
}

/** They go by the names that sentence-transformers' `encode_query` and `encode_document` look for. */
async function readPrefixes(path: string, kind: EncoderKind): Promise<Prefixes> {
  const { default_prompt_name: name, prompts } = await readOptionalJson(path, promptsSchema) ?? {};
  const find = (...names: string[]): string => names.map((name) => prompts?.[name]).find(Boolean) ?? "";
  return {
    query: find("query", name ?? ""),
    passage: kind === "embedder" ? find("document", "passage", "corpus", name ?? "") : "",
  };
}

/** Newer files name the mode, and older ones have a flag for each. */
async function readPooling(path: string): Promise<Modules["pooling"]> {
  const config = await readOptionalJson(path, z.looseObject({}));
  if (!config) throw new InputError(`${path} is missing. Download or copy the model again.`);
  const flagged = Object.keys(config).filter((key) => key.startsWith("pooling_mode_") && config[key]);
  const mode = String(config.pooling_mode ?? flagged).replaceAll("pooling_mode_", "");
  if (mode === "mean" || mode === "mean_tokens") return "mean";
  if (mode === "cls" || mode === "cls_token") return "cls";
  throw unsupported(path, "pooling_mode", mode, 'Only "mean" and "cls" are.');
}
