import type { Backend } from "../compute/backend.ts";
import { EvidenceStage } from "./evidence/first_stage.ts";
import { readModelFolder } from "./model_folder.ts";
import type { FirstStage } from "./pointer/first_stage.ts";
import { PointerPolicy } from "./pointer/policy.ts";
import { openEncoder } from "./pointer/spec.ts";
import type { Policy } from "./policy.ts";
import type { PolicySpec } from "./spec.ts";
import { TransformerPolicy } from "./transformer_policy.ts";

/** The policy that a run starts from. Equal specs give equal weights. */
export async function openPolicy(spec: PolicySpec, backend: Backend): Promise<Policy> {
  return spec.pointer
    ? await PointerPolicy.open({ spec }, await firstStageOf(spec, backend), backend)
    : await TransformerPolicy.open(spec, backend);
}

/** A saved model, or a Hugging Face folder as published, to rank with. */
export async function loadPolicy(dir: string, backend: Backend): Promise<Policy> {
  const saved = await readModelFolder(dir);
  return saved.spec.pointer
    ? await PointerPolicy.open(saved, await firstStageOf(saved.spec, backend), backend)
    : await TransformerPolicy.restore(saved, backend);
}

async function firstStageOf({ config, pointer }: PolicySpec, backend: Backend): Promise<FirstStage> {
  const { encoder, frequencies } = pointer ?? {};
  if (!encoder || !frequencies) {
    throw new Error("A pointer policy needs an encoder and the weights of words.");
  }
  return new EvidenceStage(await openEncoder(encoder), frequencies, config.model.encoder_tokens, backend);
}
