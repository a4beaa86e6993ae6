import { join } from "node:path";
import type { Backend } from "../compute/backend.ts";
import { readModelFolder } from "./model_folder.ts";
import { LazyEncoder } from "./nn/encoder/lazy.ts";
import { EvidenceStage } from "./pointer/evidence/passage_encoder.ts";
import type { FirstStage } from "./pointer/first_stage.ts";
import { PointerPolicy } from "./pointer/policy.ts";
import { ITEM_FEATURES } from "./pointer/recommender/features.ts";
import { RECOMMENDER, RecommenderFolder } from "./pointer/recommender/files.ts";
import { ItemStage } from "./pointer/recommender/item_stage.ts";
import { openEncoder } from "./pointer/spec.ts";
import type { Policy } from "./policy.ts";
import type { PolicySpec } from "./spec.ts";
import { TransformerPolicy } from "./transformer_policy.ts";

/** In training, the coordinator holds the recommender, and examples arrive with its encodings. */
const ALREADY_ENCODED: FirstStage = {
  features: ITEM_FEATURES,
  encode: (examples) => Promise.resolve(examples),
  unknownItems: () => 0,
  [Symbol.dispose](): void {},
};

/** The policy that a run starts from. Equal specs give equal weights. See `TransformerPolicy.open` for `options`. */
export async function openPolicy(
  spec: PolicySpec,
  backend: Backend,
  options?: { training: boolean },
): Promise<Policy> {
  if (!spec.pointer) return await TransformerPolicy.open(spec, backend, options);
  return await PointerPolicy.open({ spec }, await evidenceStage(spec, backend) ?? ALREADY_ENCODED, backend);
}

/** A saved model, or a Hugging Face folder as published, to rank with. */
export async function loadPolicy(dir: string, backend: Backend): Promise<Policy> {
  const saved = await readModelFolder(dir);
  if (!saved.spec.pointer) return await TransformerPolicy.restore(saved, backend);
  const firstStage = await evidenceStage(saved.spec, backend) ??
    await itemStage(saved.spec, saved.dir, backend);
  return await PointerPolicy.open(saved, firstStage, backend);
}

async function evidenceStage(
  { config, pointer }: PolicySpec,
  backend: Backend,
): Promise<FirstStage | undefined> {
  const { encoder, frequencies } = pointer ?? {};
  return encoder && frequencies &&
    new EvidenceStage(await openEncoder(encoder), frequencies, config.model.encoder_tokens, backend);
}

async function itemStage(
  { config: { model }, pointer }: PolicySpec,
  dir: string,
  backend: Backend,
): Promise<FirstStage> {
  const folder = new RecommenderFolder(join(dir, RECOMMENDER));
  return await ItemStage.open(backend, {
    model,
    items: await folder.readItems(),
    counts: await folder.readCounts(),
    scorer: await folder.readScorer("all"),
    blends: await folder.readBlends(),
    encoder: pointer?.encoder &&
      new LazyEncoder(await openEncoder(pointer.encoder), model.encoder_tokens, backend),
  });
}
