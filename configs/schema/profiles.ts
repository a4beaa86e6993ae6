/** Defaults that depend on the kind of model, laid under the user's keys before the schema checks them. */
export const PROFILES = {
  /** Without `model.path`. */
  item: {
    rollout: { grammar: true, prompts_per_task: 8 },
    pretrain: { steps: 400 },
    warm_start: { steps: 100, batch_size: 32, learning_rate: 3e-4 },
    train: { steps: 200, prompts_per_step: 16, learning_rate: 3e-4 },
  },
  /** With `model.path`: the paper's settings. */
  pretrained: {
    rollout: { grammar: false, prompts_per_task: 1 },
    pretrain: { steps: 0 },
    warm_start: { steps: "epoch", batch_size: 16, learning_rate: 2e-5 },
    train: { steps: "epoch", prompts_per_step: 2, learning_rate: 5e-6 },
  },
} as const;
