import { z } from "zod";
import { checkpoint, cluster, validation } from "./schema/cluster.ts";
import { compute } from "./schema/compute.ts";
import { monitoring } from "./schema/dashboard.ts";
import { data } from "./schema/data.ts";
import { whole } from "./schema/fields.ts";
import { reward } from "./schema/method.ts";
import { lora, model } from "./schema/model.ts";
import { prompt } from "./schema/prompt.ts";
import { learner, optimizer, pretrain, rollout, train, warmStart } from "./schema/training.ts";

/** Every key of a config file. */
export const configSchema = z.strictObject({
  seed: whole(0, Number.MAX_SAFE_INTEGER).default(1).describe("The run's one seed."),
  data: data.prefault({}),
  model,
  lora: lora.prefault({}),
  prompt: prompt.prefault({}),
  reward: reward.prefault({}),
  compute: compute.prefault({}),
  rollout,
  learner: learner.prefault({}),
  pretrain,
  warm_start: warmStart,
  train,
  optimizer: optimizer.prefault({}),
  validation: validation.prefault({}),
  checkpoint: checkpoint.prefault({}),
  cluster: cluster.prefault({}),
  monitoring: monitoring.prefault({}),
});

/** A checked config with every default filled in. */
export type Config = z.infer<typeof configSchema>;
