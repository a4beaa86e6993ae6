import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import type { Config } from "../../configs/config.ts";
import type { ModelSettings } from "../../configs/schema/model.ts";
import { resolveHubModel } from "../../storage/hub/resolve.ts";
import {
  ADAPTER_CONFIG,
  parseJson,
  readConfigJson,
  readOptionalJson,
  readOptionalText,
} from "../../storage/model_files.ts";
import type { TensorSource } from "../../storage/safetensors/file.ts";
import { bytesOf } from "../../storage/safetensors/numbers.ts";
import type { Architecture } from "../nn/transformer/architecture.ts";
import type { Base } from "../spec.ts";
import { ChatTemplate } from "./chat.ts";
import { type Language, TextCodec } from "./codec.ts";
import { type ModelConfig, parseModelConfig, stopTokensSchema } from "./model_config.ts";
import { Tokenizer } from "./tokenizer.ts";
import { openWeights } from "./weights.ts";

/** A Hugging Face model folder, checked whole. Its weights are still on disk. */
export interface Pretrained {
  readonly architecture: Architecture;
  readonly tensors: TensorSource;
  readonly language: Language;
  /** Tells models apart by their shape, tokenizer, chat template and the first row of every weight. */
  readonly fingerprint: string;
  codec(config: Config): TextCodec;
}

/** The folder that `model.path` stands for. A hub id is fetched only if it is not cached and `download` allows it. */
export function resolveModelFolder(
  { path = "", download, revision }: Pick<ModelSettings, "path" | "download" | "revision">,
  signal?: AbortSignal,
): Promise<string> {
  const source = { id: path, key: "model.path", revision, download };
  return resolveHubModel(source, { check: parseModelConfig, signal });
}

/** @throws InputError naming the file, if anything is missing, damaged or not supported. */
export async function openPretrained(folder: string): Promise<Pretrained> {
  if (existsSync(join(folder, ADAPTER_CONFIG))) {
    throw new InputError(
      `${folder} holds an adapter, not a whole model. Make one with "fgrpo export --merge".`,
    );
  }
  const config = await readConfigJson(folder, "a language model", parseModelConfig);
  const { architecture } = config;
  const tensors = await openWeights(folder, architecture);
  const tokenizerPath = join(folder, "tokenizer.json");
  const tokenizerText = await readOptionalText(tokenizerPath);
  if (tokenizerText === undefined) {
    throw new InputError(
      `${folder} has no tokenizer.json. Copy it there from the model that this one came from.`,
    );
  }
  const tokenizer = new Tokenizer(parseJson(tokenizerText, tokenizerPath), tokenizerPath);
  const language = await languageOf(folder, tokenizer, config);
  const fingerprint = await fingerprintOf([architecture, tokenizerText, language.chat.source], tensors);
  return { architecture, tensors, language, fingerprint, codec: (config) => new TextCodec(language, config) };
}

/** @throws InputError if the folder now holds another model than `fingerprint` says. */
export async function openBase({ folder, fingerprint }: Base): Promise<Pretrained> {
  const opened = await openPretrained(folder);
  if (opened.fingerprint === (fingerprint ?? opened.fingerprint)) return opened;
  throw new InputError(`${folder} holds a different base model from the one that this run started with.`);
}

async function languageOf(folder: string, tokenizer: Tokenizer, config: ModelConfig): Promise<Language> {
  const { vocabulary } = config.architecture;
  if (tokenizer.size > vocabulary) {
    throw new InputError(
      `${folder}: tokenizer.json has ${tokenizer.size} tokens, but the model only ${vocabulary}. ` +
        "Use the model's own tokenizer.",
    );
  }
  const chat = await ChatTemplate.open(folder, tokenizer);
  const generationSchema = z.object({ eos_token_id: stopTokensSchema });
  const generation = await readOptionalJson(join(folder, "generation_config.json"), generationSchema);
  const declared = [...chat.stopTokens(), ...generation?.eos_token_id ?? [], ...config.stopTokens];
  const stopTokens = [...new Set(declared)].filter((id) => id < vocabulary);
  if (stopTokens.length === 0) {
    throw new InputError(
      `${folder} declares no stop token. Set "eos_token_id" in its generation_config.json.`,
    );
  }
  return { tokenizer, chat, stopTokens, contextLength: config.contextLength };
}

async function fingerprintOf(description: unknown, tensors: TensorSource): Promise<string> {
  const hash = createHash("sha256").update(JSON.stringify(description));
  for (const [name, shape] of [...tensors.shapes].sort(([a], [b]) => a < b ? -1 : 1)) {
    const { data } = await tensors.read(name, shape.length > 1 ? { rows: [0, 1] } : {});
    hash.update(bytesOf(data));
  }
  return hash.digest("hex");
}
