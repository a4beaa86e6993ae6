/** The weight files of a Hugging Face folder. */
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { readOptionalJson } from "../model_files.ts";
import { openSafetensors, type TensorSource } from "./file.ts";

export const WEIGHTS_FILE = "model.safetensors";
export const INDEX_FILE = "model.safetensors.index.json";

const indexSchema = z.object({
  weight_map: z.record(
    z.string(),
    z.string().refine((name) => name === basename(name), "must be a file name"),
  ),
});

/** The names of the files that hold a folder's weights: the single file, or else the shards that its index lists. */
export async function weightFiles(folder: string): Promise<string[] | undefined> {
  if (existsSync(join(folder, WEIGHTS_FILE))) return [WEIGHTS_FILE];
  const index = await readOptionalJson(join(folder, INDEX_FILE), indexSchema);
  return index && [...new Set(Object.values(index.weight_map))];
}

/** Every tensor of a model folder, under the name it is stored by. */
export async function openShards(folder: string): Promise<TensorSource> {
  const names = await weightFiles(folder);
  if (!names) {
    throw new InputError(
      `${folder} has no ${WEIGHTS_FILE} or ${INDEX_FILE}. Weights in another format, such as .bin or GGUF, ` +
        "must first be loaded and saved again with Transformers.",
    );
  }
  return await openSafetensors(names.map((name) => join(folder, name)));
}

/** The tensors `names` of `source`, each under a new name. */
export function renamed(
  source: TensorSource,
  names: readonly string[],
  rename: (name: string) => string,
): TensorSource {
  const stored = new Map(names.map((name) => [rename(name), name]));
  return {
    shapes: new Map([...stored].map(([name, original]) => [name, source.shapes.get(original) ?? []])),
    read: (name, options) => source.read(stored.get(name) ?? name, options),
  };
}
