import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { openSafetensors, type TensorSource } from "../safetensors.ts";
import { checkShapes } from "../sources.ts";
import type { Architecture } from "../transformer/architecture.ts";
import { weightShapes } from "../transformer/shapes.ts";
import { readOptionalJson } from "./files.ts";

export const WEIGHTS_FILE = "model.safetensors";
export const INDEX_FILE = "model.safetensors.index.json";

const indexSchema = z.object({
  weight_map: z.record(
    z.string(),
    z.string().refine((name) => name === basename(name), "must be a file name"),
  ),
});

/** Vision towers, Qwen3.5's multi-token head, and the rotary tables that old checkpoints store. */
const UNUSED = /^(model\.)?(visual|vision_tower|multi_modal_projector|mtp)\.|\.rotary_emb\.inv_freq$/;

/** A stored tensor's name on our side: a multimodal model keeps its text part one level further down. */
export function ourName(stored: string): string {
  return stored.replace(/^model\.language_model\./, "model.").replace(/^language_model\./, "");
}

/** Whether a stored tensor is only a second copy of tied embeddings. */
export function isTiedCopy(stored: string, { tiedHead }: Architecture): boolean {
  return tiedHead && ourName(stored) === "lm_head.weight";
}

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

/** The weights of `architecture`, under our names. @throws InputError unless the folder holds exactly those. */
export async function openWeights(folder: string, architecture: Architecture): Promise<TensorSource> {
  const shards = await openShards(folder);
  const used = shards.shapes.keys().filter((name) => !UNUSED.test(name) && !isTiedCopy(name, architecture));
  const weights = renamed(shards, [...used], ourName);
  checkShapes(weights.shapes, weightShapes(architecture), `${folder} does not match its config.json`);
  if (shards.shapes.has("lm_head.weight") && architecture.tiedHead) await checkTied(shards, weights, folder);
  return weights;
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

async function checkTied(shards: TensorSource, weights: TensorSource, folder: string): Promise<void> {
  const head = await shards.read("lm_head.weight", { rows: [0, 1] });
  const embeddings = await weights.read("model.embed_tokens.weight", { rows: [0, 1] });
  if (head.data.every((value, index) => value === embeddings.data[index])) return;
  throw new InputError(
    `${folder} has an "lm_head.weight" of its own, but its config.json ties the head to the embeddings. ` +
      'Set "tie_word_embeddings" to false.',
  );
}
