/** The RL steps that are timed against peers and rooflines: SmolLM2-135M under LoRA, one group a step. */
import { join } from "node:path";
import { range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Config } from "../configs/config.ts";
import { augmented, Schedule } from "../coordinator/step/schedule.ts";
import { exampleToJson, parseExample, readExamples } from "../data/examples.ts";
import { openPretrained } from "../policy/language/base_model.ts";
import { language } from "../policy/language/kind.ts";
import type { Architecture } from "../policy/nn/transformer/architecture.ts";
import type { Example } from "../ranking/example.ts";
import { rlConfig, writeEndlessModel } from "./cluster_run.ts";
import { listener, ofLength, question } from "./workloads.ts";

/** Steps are few, since one of TRL's takes minutes. */
const WORKLOADS = {
  recommendation: { invent: listener(20), promptTokens: 450, completionTokens: 100, steps: 5 },
  evidence: { invent: question(20), promptTokens: 2500, completionTokens: 30, steps: 3 },
} as const;

/** How many real examples are tokenized to choose from. */
const DRAWN = 500;

export type WorkloadName = keyof typeof WORKLOADS;

export interface Steps {
  readonly config: Config;
  readonly architecture: Architecture;
  /** The training split. */
  readonly records: readonly object[];
  /** The same examples, as a run's steps get them. */
  readonly examples: readonly Example[];
}

/**
 * Writes the model into `folder`. One actor has all the cores, as TRL has, and neither side recomputes layers.
 * Prompts are spread from a tenth under the usual length to a tenth over it.
 * @param data Prepared data, whose examples nearest to those lengths are taken. Without it they are invented.
 */
export async function setUpSteps(name: WorkloadName, folder: string, data?: string): Promise<Steps> {
  const { invent, steps, promptTokens, completionTokens } = WORKLOADS[name];
  await writeEndlessModel(folder);
  const config = rlConfig({
    model: { path: folder },
    lora: { rank: 16 },
    compute: { precision: "bfloat16" },
    rollout: { actors: 1, max_tokens: completionTokens },
    learner: { activation_megabytes: 2048 },
    train: { steps, prompts_per_step: 1 },
  });
  const model = await openPretrained(folder);
  const codec = model.codec(config);
  const real = data === undefined
    ? undefined
    : new Random(name).sample(await readExamples(join(data, "train.jsonl")), DRAWN)
      .map((example) => ({ record: exampleToJson(example), tokens: codec.prompt(example).tokens.length }));
  const records = range(steps).map((step) => {
    const length = promptTokens * (0.9 + 0.2 * step / (steps - 1));
    real?.sort((a, b) => Math.abs(a.tokens - length) - Math.abs(b.tokens - length));
    return real?.shift()?.record ?? ofLength(invent, step + 1, length, codec)[step];
  });
  const schedule = new Schedule("rl", config, records.map((record) => parseExample(record, name)));
  const examples = [...schedule.after(0)].flatMap((batch) => augmented(batch, language, config).examples);
  return { config, architecture: model.architecture, records, examples };
}
