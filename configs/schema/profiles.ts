import { isTable, overlay, type Table, valueAt } from "../table.ts";

/** Defaults that depend on the kind of model, merged with the user's keys before the schema checks them. */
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
    model: { policy: "pointer", pool_size: 50 },
    rollout: { grammar: true, prompts_per_task: 8, top_p: 1 },
    pretrain: { steps: "auto" },
    warm_start: { steps: "auto", batch_size: 32, learning_rate: 2e-3, target: "relevant", dropout: 0.3 },
    train: { steps: "auto", prompts_per_step: 16, learning_rate: 3e-4 },
    optimizer: { decay: "linear", weight_decay: 0.1 },
    validation: { patience: 5 },
    checkpoint: { every: 200 },
  },
} as const;

/** The default for configs of version 0.1.0, which name no policy and mean the item model. */
export const ITEM_MODEL = { model: PROFILES.item.model };

/** The first run's data. */
const DEMO = { data: { generated: "baskets" } };

/** A language model that is pretrained goes as gently as its warm start. Without that stage, its stored keys stay as they were. */
const LANGUAGE_PRETRAINING = { pretrain: { batch_size: 16, learning_rate: 2e-5 } };

/** `table` over the defaults of its kind of policy. */
export function withProfile(table: Table): Table {
  const policy = policyOf(table);
  const profile = Object.entries(PROFILES).find(([name]) => name === policy)?.[1] ?? PROFILES.pointer;
  const isDemo = policy === "pointer" && valueAt(table, "data.dir") === undefined;
  const isPretrained = policy === "language" && Boolean(valueAt(table, "pretrain.steps"));
  const layers: Table[] = [
    profile,
    isDemo ? DEMO : {},
    isPretrained ? LANGUAGE_PRETRAINING : {},
    table,
    isTable(table.model) ? { model: { policy } } : {},
  ];
  return layers.reduce((under, over) => overlay(under, over), {});
}

/** A config that pins the item model can still be given a language model or an encoder in its place. */
function policyOf(table: Table): unknown {
  const named = valueAt(table, "model.policy");
  if (named !== undefined && named !== "item") return named;
  if (valueAt(table, "model.path") !== undefined) return "language";
  if (valueAt(table, "model.encoder") !== undefined) return "pointer";
  // A stored config of version 0.1.0 names one of these targets, and no policy.
  return named ??
    (["paper", "scorer"].includes(String(valueAt(table, "warm_start.target"))) ? "item" : "pointer");
}

/** Default prompts, as a table. What was stored without a version keeps none, which means version 1. */
export type PromptDefaults = { readonly version?: number };

export const LATEST_PROMPTS = { version: 3 } as const;

/** A language model gets `prompt`, unless it starts from a trained model, whose prompts it keeps. */
export function withPrompts(table: Table, prompt: PromptDefaults): Table {
  const isNew = policyOf(table) === "language" && valueAt(table, "model.start_from") === undefined;
  return isNew && prompt.version ? overlay({ prompt }, table) : table;
}
