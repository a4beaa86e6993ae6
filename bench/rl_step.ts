/** The RL steps that are timed against TRL and against the limit: SmolLM2-135M under LoRA, one group a step. */
import type { Config } from "../configs/config.ts";
import { openBaseModel } from "../policy/spec.ts";
import type { Architecture } from "../policy/transformer/architecture.ts";
import { rlConfig, writeEndlessModel } from "./cluster_run.ts";
import { listener, ofLength, question } from "./workloads.ts";

/** Steps are few, since one of TRL's takes minutes. */
const WORKLOADS = {
  recommendation: { invent: listener(20), promptTokens: 450, completionTokens: 100, steps: 5 },
  evidence: { invent: question(20), promptTokens: 2500, completionTokens: 30, steps: 3 },
} as const;

export type WorkloadName = keyof typeof WORKLOADS;

/** Writes the model into `folder`. One actor has all the cores, as TRL has, and neither side recomputes layers. */
export async function setUpSteps(
  name: WorkloadName,
  folder: string,
): Promise<{ config: Config; architecture: Architecture; records: object[] }> {
  const { invent, steps, promptTokens, completionTokens } = WORKLOADS[name];
  await writeEndlessModel(folder);
  const config = rlConfig({
    model: { path: folder },
    lora: { rank: 16 },
    rollout: { actors: 1, max_tokens: completionTokens },
    learner: { activation_megabytes: 2048 },
    train: { steps, prompts_per_step: 1 },
  });
  const model = await openBaseModel({ config, catalogue: [], folder });
  const records = ofLength(invent, steps, promptTokens, model.codec(config));
  return { config, architecture: model.architecture, records };
}
