/** Each stage is a run of its own, which starts from the model of the one before. Methods share the runs that they can. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../configs/config.ts";
import { KEYS, pickKeys } from "../configs/keys.ts";
import { overlay, tableOf } from "../configs/table.ts";
import { resolveConfig } from "../coordinator/config.ts";
import { affectsBy, identify, type Intended, keysBy, runId } from "../coordinator/storage/identity.ts";
import { type RunPaths, runPaths } from "../coordinator/storage/run_folder.ts";
import { RunStoppedError, train } from "../coordinator/train.ts";
import { SPLITS } from "../data/splits.ts";
import { findBase, kindFor } from "../policy/kinds.ts";
import { isLabelled } from "../ranking/example.ts";
import type { Prediction } from "../ranking/metrics.ts";
import { slateMeasure } from "../ranking/rewards.ts";
import { TRAINING_STAGES, type TrainingStage } from "../ranking/stages.ts";
import { formerHashes } from "../storage/migrate.ts";
import type { TrialResult } from "./results.ts";
import type { Trial } from "./trial.ts";

/** The model after pretraining, if the config has that stage. */
export async function pretrainRun(trial: Trial): Promise<RunPaths | undefined> {
  return trial.config.pretrain.steps === 0 ? undefined : await firstRun(trial);
}

/** A run that ends before the warm start. It tests what there is by then: the encoder, and what pretraining taught. */
export function firstRun(trial: Trial): Promise<RunPaths> {
  // The rows of a pointer's first stage have their slates cut to suit the reward.
  return run(trial, "pretrain", "pretrain", { isRewarded: trial.config.model.policy === "pointer" });
}

export async function warmStartRun(trial: Trial): Promise<RunPaths> {
  return await run(trial, `warm-start-${trial.config.prompt.format}`, "warm-start", {
    before: () => pretrainRun(trial),
  });
}

export async function rlRun(trial: Trial): Promise<RunPaths> {
  const before = (): Promise<RunPaths | undefined> =>
    trial.config.warm_start.steps === 0 ? pretrainRun(trial) : warmStartRun(trial);
  return await run({ ...trial, config: withSlateMeasure(trial) }, trial.config.train.algorithm, "rl", {
    before,
  });
}

/** With `auto` resolved, a sweep's point that has the same value shares its work. */
export function withSlateMeasure({ config, dataset }: Trial): Config {
  return { ...config, reward: { ...config.reward, slate: slateMeasure(dataset.train[0], config.reward) } };
}

export async function identityOf({ config, dataset, signal }: Trial): Promise<Intended> {
  return await identify(
    config,
    dataset,
    await findBase(kindFor(config.model.policy, dataset.train[0].task), config, signal),
  );
}

/** @param options.isRewarded Whether its result depends on the reward, whatever its stage. Without labels, any does. */
async function run(
  trial: Trial,
  label: string,
  stage: TrainingStage,
  { before, isRewarded }: { before?: () => Promise<RunPaths | undefined>; isRewarded?: boolean },
): Promise<RunPaths> {
  const { dataset, workspace, signal, log, observers } = trial;
  isRewarded ||= trial.config.reward.reader_url !== undefined ||
    !SPLITS.every((split) => dataset[split].every(isLabelled));
  const also = [...KEYS.keys()].filter((key) => isRewarded && key.startsWith("reward."));
  const keys = [
    ...new Set([...keysBy(stage, trial.config), ...also.filter((key) => affectsBy("rl", key, trial.config))]),
  ];
  const identity = await identityOf(trial);
  const prefix = `${label}-seed${trial.config.seed}`;
  const stored = await workspace.findRun(prefix, identity, keys);
  const name = stored?.name ?? `${prefix}-${runId(identity, keys)}`;
  const paths = runPaths(join(workspace.dir, "runs", name));
  if (existsSync(paths.report)) return paths;

  const earlier = await before?.();
  const startFrom = earlier && stage !== "pretrain" ? { model: earlier.model, stage } : undefined;
  const later = TRAINING_STAGES.slice(TRAINING_STAGES.indexOf(stage) + 1).map((next) =>
    tableOf(`${next === "rl" ? "train" : "warm_start"}.steps`, 0)
  );
  const table = overlay(
    pickKeys(trial.config, (key, affects) => affects === "none" || keys.includes(key)),
    ...later,
  );
  const config = await resolveConfig({ table, placeOf: () => "config" }, { resumed: paths.dir });
  log(`Training ${name}`);
  const sharedRewards = workspace.rewardResults(name);
  await train(config, {
    out: paths.dir,
    resume: true,
    startFrom,
    signal,
    sharedRewards,
    observers: observers?.(),
  }).catch(
    (error: unknown) => {
      // The run's own advice is to resume it alone.
      throw error instanceof RunStoppedError ? error.cause : error;
    },
  );
  return paths;
}

/** Predictions that no run makes. They follow from `keys`, by default those of the stages before RL. */
export async function cached(
  trial: Trial,
  label: string,
  make: () => Promise<Prediction[]>,
  keys?: readonly string[],
): Promise<TrialResult> {
  const { workspace, config, dataset, log } = trial;
  const identity = keys ? await identify(config, dataset) : await identityOf(trial);
  keys ??= keysBy("warm-start", config);
  const measured = { ...identity, config: withSlateMeasure(trial) };
  const { former } =
    await workspace.findRun(`${config.train.algorithm}-seed${config.seed}`, measured, keys) ?? {};
  const names = [runId(identity, keys), ...former ? await formerHashes(former, config.reward.module) : []]
    .map((hash) => `${label}-seed${config.seed}-${hash}`);
  return { predictions: await workspace.cached(names, () => (log(`Predicting ${names[0]}`), make())) };
}
