import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { InputError } from "../base/errors.ts";
import type { Config } from "../configs/config.ts";
import { type Dataset, loadDataset } from "../data/dataset.ts";
import { describeLeaks } from "../data/leakage.ts";
import { mapSplits, SPLITS } from "../data/splits.ts";
import { readModelFolder } from "../policy/model_folder.ts";
import { describeOmissions, unreadIn } from "../policy/omissions.ts";
import { describePolicy, type PolicySpec, recommends } from "../policy/spec.ts";
import { type Rewarder, rewarder } from "../ranking/earned.ts";
import type { DataSummary } from "../ranking/report.ts";
import { type GroupScorer, openGroupScorer } from "../ranking/score.ts";
import type { TrainingStage } from "../ranking/stages.ts";
import { type Access, planAccess } from "./cluster/access.ts";
import { checkPlacement } from "./cluster/resources.ts";
import { type LogPlan, planLog } from "./recommendation/plan.ts";
import { Schedule } from "./step/schedule.ts";
import { identify, type Identity, type StartFrom } from "./storage/identity.ts";

const UNTRAINED_THINKING =
  "With prompt.thinking, no reward trains the thinking before a well-formed answer. " +
  "The warm start and the grammar teach the model to leave it empty.";

/** All that a run needs, checked before any process starts or any file is written. */
export interface Plan {
  readonly config: Config;
  readonly dataset: Dataset;
  readonly data: DataSummary;
  readonly spec: PolicySpec;
  readonly score: GroupScorer;
  readonly reward: Rewarder;
  /** Only for a pointer policy that recommends. */
  readonly log?: LogPlan;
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
  const score = await openGroupScorer(config);
  const dataset = await loadDataset(config.data, { pooled: config.model.policy !== "pointer" });
  const { start_from } = config.model;
  const earlier = start_from === undefined ? undefined : await readModelFolder(start_from);
  const warnings = [
    ...dataset.generated ? [] : describeLeaks(dataset, dataset),
    ...describeOmissions(SPLITS.flatMap((split) => dataset[split].map((one) => unreadIn(one, config)))),
    ...config.prompt.thinking && config.model.policy === "language" ? [UNTRAINED_THINKING] : [],
  ];
  const spec = await describePolicy(config, dataset, {
    earlier,
    signal,
    warn: (text) => warnings.push(text),
  });
  if (config.data.catalogue && !recommends(spec)) {
    throw new InputError("data.catalogue is for examples with a history, but these have a query. Remove it.");
  }
  const staged = startFrom === undefined ? config : {
    ...config,
    pretrain: { ...config.pretrain, steps: 0 },
    warm_start: startFrom.stage === "rl" ? { ...config.warm_start, steps: 0 } : config.warm_start,
  };
  const log = recommends(spec) ? planLog(staged, dataset) : undefined;
  const steps = byStage((stage) => new Schedule(stage, staged, log?.examples ?? dataset.train).steps);
  return {
    config,
    dataset,
    data: summarizeData(dataset, [...warnings, ...log?.retrieves ? [] : dataset.notes]),
    spec,
    score,
    reward: rewarder(score, config),
    log,
    steps: log ? { ...steps, pretrain: log.scorer["held-out"].steps + log.scorer.all.steps } : steps,
    access,
    identity: await identify(spec, dataset, startFrom && { ...startFrom, model: resolve(startFrom.model) }),
  };
}

function byStage<T>(make: (stage: TrainingStage) => T): Record<TrainingStage, T> {
  return { "pretrain": make("pretrain"), "warm-start": make("warm-start"), "rl": make("rl") };
}

function summarizeData(dataset: Dataset, notes: readonly string[]): DataSummary {
  const { train, generated, fingerprint } = dataset;
  return {
    task: train[0].task,
    generated,
    fingerprint,
    ...(notes.length > 0 && { notes }),
    examples: mapSplits((split) => dataset[split].length),
  };
}
