import { z } from "zod";
import { checkpoint, cluster, monitoring, validation } from "./schema/cluster.ts";
import { compute } from "./schema/compute.ts";
import { data } from "./schema/data.ts";
import { affects, whole } from "./schema/fields.ts";
import { limits } from "./schema/limits.ts";
import { reward } from "./schema/method.ts";
import { lora, model } from "./schema/model.ts";
import { prompt } from "./schema/prompt.ts";
import { learner, optimizer, pretrain, rollout, train, warmStart } from "./schema/training.ts";

/**
 * Every key of a config file. A kind of policy may have other defaults for a new run. What is stored is read with the
 * defaults here alone, so changing one of them takes a migration.
 */
export const configSchema = z.strictObject({
  seed: whole(0, Number.MAX_SAFE_INTEGER).default(1).describe("The run's one seed.").meta(
    affects("pretrain"),
  ),
  data: data.prefault({}).meta(affects("pretrain")),
  model: model.prefault({}).meta(affects("pretrain")),
  lora: lora.prefault({}).meta(affects("pretrain")),
  prompt: prompt.prefault({}).meta(affects("warm-start")),
  reward: reward.prefault({}).meta(affects("rl")),
  limits: limits.prefault({}).meta(affects("pretrain")),
  compute: compute.prefault({}).meta(affects("none")),
  rollout: rollout.prefault({}).meta(affects("rl")),
  learner: learner.prefault({}).meta(affects("none")),
  pretrain: pretrain.prefault({}).meta(affects("pretrain")),
  warm_start: warmStart.prefault({}).meta(affects("warm-start")),
  train: train.prefault({}).meta(affects("rl")),
  optimizer: optimizer.prefault({}).meta(affects("pretrain")),
  validation: validation.prefault({}).meta(affects("pretrain")),
  checkpoint: checkpoint.prefault({}).meta(affects("none")),
  cluster: cluster.prefault({}).meta(affects("none")),
  monitoring: monitoring.prefault({}).meta(affects("none")),
});

/** A checked config with every default filled in. */
export type Config = z.infer<typeof configSchema>;
