import { existsSync } from "node:fs";
import type { z } from "zod";
import { InputError, messageOf } from "../../base/errors.ts";
import { printable, readText } from "../../base/text.ts";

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
export function unsupported(path: string, key: string, value: unknown, mend: string): InputError {
  const shown = typeof value === "object" && value !== null
    ? ""
    : ` = ${JSON.stringify(value ?? null).slice(0, 80)}`;
  return new InputError(printable(`${path}: "${key}"${shown} is not supported. ${mend}`));
}

export const ADAPTER_CONFIG = "adapter_config.json";
