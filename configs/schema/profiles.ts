import { type Table, valueAt } from "../table.ts";

/** Defaults that depend on the kind of model, laid under the user's keys before the schema checks them. */
export const PROFILES = {
  item: {
    model: { policy: "item" },
    rollout: { grammar: true, prompts_per_task: 8 },
    pretrain: { steps: 400 },
    warm_start: { steps: 100, batch_size: 32, learning_rate: 3e-4 },
    train: { steps: 200, prompts_per_step: 16, learning_rate: 3e-4 },
  },
  /** The paper's settings. */
  language: {
    model: { policy: "language" },
    rollout: { grammar: false, prompts_per_task: 1 },
    pretrain: { steps: 0 },
    warm_start: { steps: "epoch", batch_size: 16, learning_rate: 2e-5 },
    train: { steps: "epoch", prompts_per_step: 2, learning_rate: 5e-6 },
  },
  pointer: {
    model: { policy: "pointer" },
    rollout: { grammar: true, prompts_per_task: 8, top_p: 1 },
    pretrain: { steps: "auto" },
    warm_start: { steps: "auto", batch_size: 32, learning_rate: 2e-3, target: "relevant", dropout: 0.3 },
    train: { steps: 200, prompts_per_step: 16, learning_rate: 2e-4 },
    optimizer: { decay: "linear" },
    validation: { patience: 5 },
    checkpoint: { every: 200 },
  },
} as const;

/** The defaults for the policy that `table` names, or failing that the one that its other keys imply. */
export function profileOf(table: Table): Table {
  const named = Object.entries(PROFILES).find(([policy]) => policy === valueAt(table, "model.policy"));
  if (named) return named[1];
  if (valueAt(table, "model.path") !== undefined) return PROFILES.language;
  return valueAt(table, "model.encoder") === undefined ? PROFILES.item : PROFILES.pointer;
}
