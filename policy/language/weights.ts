import { InputError } from "../../base/errors.ts";
import type { TensorSource } from "../../storage/safetensors/file.ts";
import { openShards, renamed } from "../../storage/safetensors/shards.ts";
import { checkShapes } from "../nn/sources.ts";
import type { Architecture } from "../nn/transformer/architecture.ts";
import { weightShapes } from "../nn/transformer/shapes.ts";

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

/** The weights of `architecture`, under our names. @throws InputError unless the folder holds exactly those. */
export async function openWeights(folder: string, architecture: Architecture): Promise<TensorSource> {
  const shards = await openShards(folder);
  const used = shards.shapes.keys().filter((name) => !UNUSED.test(name) && !isTiedCopy(name, architecture));
  const weights = renamed(shards, [...used], ourName);
  checkShapes(weights.shapes, weightShapes(architecture), `${folder} does not match its config.json`);
  if (shards.shapes.has("lm_head.weight") && architecture.tiedHead) await checkTied(shards, weights, folder);
  return weights;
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
