import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../base/errors.ts";
import { printable, readText } from "../base/text.ts";

/** The largest published `tokenizer.json` is about an eighth of this. */
const MAX_FILE_BYTES = 256 * 2 ** 20;

/** The files of a folder that say how its model reads and writes text. Only the first is always there. */
export const TOKENIZER_FILES: readonly string[] = [
  "tokenizer.json",
  "tokenizer_config.json",
  "special_tokens_map.json",
  "added_tokens.json",
  "chat_template.jinja",
  "chat_template.json",
  "vocab.json",
  "merges.txt",
];

/** What Transformers needs beside the weights to load a model that also sees images. */
export const PROCESSOR_FILES: readonly string[] = [
  "preprocessor_config.json",
  "video_preprocessor_config.json",
];

/** A text file of a model folder, if it is there. */
export async function readOptionalText(path: string): Promise<string | undefined> {
  return existsSync(path)
    ? await readText(path, { encodingFlag: null, maxBytes: MAX_FILE_BYTES })
    : undefined;
}

/** A JSON file of a model folder, if it is there. */
export async function readOptionalJson<T>(path: string, schema: z.ZodType<T>): Promise<T | undefined> {
  const text = await readOptionalText(path);
  return text === undefined ? undefined : checked(parseJson(text, path), schema, path);
}

/** The parsed `config.json` of a Hugging Face folder. `kind` says in errors what the folder should hold. */
export async function readConfigJson<T>(
  folder: string,
  kind: string,
  parse: (json: unknown, path: string) => T,
): Promise<T> {
  if (existsSync(folder) && !statSync(folder).isDirectory()) {
    throw new InputError(`${folder} is a file. Give the model's folder, the one that holds config.json.`);
  }
  const path = join(folder, "config.json");
  const json = await readOptionalJson(path, z.unknown());
  if (json !== undefined) return parse(json, path);
  throw new InputError(`${folder} has no config.json. Give the Hugging Face folder of ${kind}.`);
}

export function parseJson(text: string, path: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new InputError(
      `${path} is not valid JSON (${printable(messageOf(error))}). Mend it, or download or copy it again.`,
    );
  }
}

/** `value`, if it fits `schema`. @throws InputError naming the first key that does not. */
export function checked<T>(value: unknown, schema: z.ZodType<T>, path: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  const key = issue.path.length > 0 ? ` "${issue.path.join(".")}":` : "";
  throw new InputError(printable(`${path}:${key} ${issue.message}.`));
}

/** Refuses a setting by name. */
export function unsupported(path: string, key: string, value: unknown, hint: string): InputError {
  const shown = typeof value === "object" && value !== null
    ? ""
    : ` = ${JSON.stringify(value ?? null).slice(0, 80)}`;
  return new InputError(printable(`${path}: "${key}"${shown} is not supported. ${hint}`));
}

/** Refuses a setting whose value is not among those that `supported` lists for it. Any may be absent. */
export function refuseUnsupported(
  settings: Readonly<Record<string, unknown>>,
  supported: Readonly<Record<string, readonly unknown[]>>,
  path: string,
): void {
  for (const [key, values] of Object.entries(supported)) {
    const value = settings[key];
    if (value === undefined || value === null || values.includes(value)) continue;
    const hint = values.length > 0 ? `Only ${JSON.stringify(values[0])} is.` : "Use a model without it.";
    throw unsupported(path, key, value, hint);
  }
}

/** Words of the keys that say what a model computes. */
const COMPUTING =
  /attn|attention|rope|rotary|alibi|position|window|layer|head|expert|moe|mlp|norm|bias|scal(e|ing)|multipl|logit|clip|cap(ping)?$|activation|_act$|embed|residual|qkv?_|quant/i;
/** Words of those that bear only on training, on speed, or on parts that never run or that the weights show. */
const INERT =
  /^_|drop|initializer|_implementation|flash|checkpoint|loss|^output_|^tie_|^pooler_|^mtp_|^vision_|token_id/i;

/**
 * Refuses a setting that is not among the `known`, is switched on, and by its name may change what the model computes.
 * Checkpoints carry many notes of the tools that made them, so other unknown keys pass.
 */
export function refuseUnknown(settings: object, known: readonly string[], path: string): void {
  for (const [key, value] of Object.entries(settings)) {
    const isOn = typeof value === "object" ? Object.keys(value ?? {}).length > 0 : Boolean(value);
    if (!isOn || known.includes(key) || !COMPUTING.test(key) || INERT.test(key)) continue;
    const hint = "It may change what the model computes. If Transformers ignores it too, remove it.";
    throw unsupported(path, key, value, hint);
  }
}

export const ADAPTER_CONFIG = "adapter_config.json";
