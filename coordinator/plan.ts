import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { InputError } from "../base/errors.ts";
import type { Config } from "../configs/config.ts";
import { type Dataset, loadDataset } from "../data/dataset.ts";
import { mapSplits } from "../data/splits.ts";
import type { DataSummary, TrainingStage } from "../monitoring/events.ts";
import { describePolicy, type PolicySpec } from "../policy/spec.ts";
import { type Rewarder, rewarder } from "../ranking/earned.ts";
import { openScorer, type Scorer } from "../ranking/score.ts";
import { type Access, planAccess } from "./access.ts";
import { identify, type Identity, type StartFrom } from "./identity.ts";
import { checkPlacement } from "./resources.ts";
import { Schedule } from "./schedule.ts";

/** All that a run needs, checked before any process starts or any file is written. */
export interface Plan {
  readonly config: Config;
  readonly dataset: Dataset;
  readonly data: DataSummary;
  readonly spec: PolicySpec;
  readonly score: Scorer;
  readonly reward: Rewarder;
  /** The config without the stages that another run has done. */
  readonly staged: Config;
  readonly steps: Readonly<Record<TrainingStage, number>>;
  readonly access: Access;
  readonly identity: Identity;
}

/** @throws InputError for anything wrong with the config, the data, the model or the ports. */
export async function planRun(config: Config, startFrom?: StartFrom, signal?: AbortSignal): Promise<Plan> {
  if (startFrom !== undefined && !existsSync(join(startFrom.model, "config.json"))) {
    throw new InputError(
      `${startFrom.model} is not a model folder. Start from the model/ of a finished run.`,
    );
  }
  checkPlacement(config);
  const access = await planAccess(config.cluster);
  const score = await openScorer(config);
  const dataset = await loadDataset(config.data);
  const spec = await describePolicy(config, dataset, signal);
  const staged = startFrom === undefined ? config : {
    ...config,
    pretrain: { ...config.pretrain, steps: 0 },
    warm_start: startFrom.stage === "rl" ? { ...config.warm_start, steps: 0 } : config.warm_start,
  };
  return {
    config,
    dataset,
    data: summarizeData(dataset),
    spec,
    score,
    reward: rewarder(score, config),
    staged,
    steps: byStage((stage) => new Schedule(stage, staged, dataset.train).steps),
    access,
    identity: await identify(spec, dataset, startFrom && { ...startFrom, model: resolve(startFrom.model) }),
  };
}

function byStage<T>(make: (stage: TrainingStage) => T): Record<TrainingStage, T> {
  return { "pretrain": make("pretrain"), "warm-start": make("warm-start"), "rl": make("rl") };
}

function summarizeData(dataset: Dataset): DataSummary {
  const { train, generated, fingerprint, notes } = dataset;
  return {
    task: train[0].task,
    generated,
    fingerprint,
    ...(notes.length > 0 && { notes }),
    examples: mapSplits((split) => dataset[split].length),
  };
}
