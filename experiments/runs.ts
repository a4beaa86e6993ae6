import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../configs/config.ts";
import { parseConfig } from "../configs/load.ts";
import { overlay, type Table, tableOf } from "../configs/table.ts";
import type { StartFrom } from "../coordinator/storage/identity.ts";
import { holdsRun, type RunPaths, runPaths } from "../coordinator/storage/run_folder.ts";
import { RunStoppedError, train } from "../coordinator/train.ts";
import { describePolicy } from "../policy/spec.ts";
import { teacherFingerprint } from "../policy/teacher.ts";
import { slateMeasure } from "../ranking/rewards.ts";
import type { Trial } from "./trial.ts";

// Each stage is a run of its own, which starts from the model of the one before. A run's config drops the keys
// that only later stages read, so methods that differ in those alone share it.

/** Keys that say where and how fast a run goes, not what it learns. The data has its own fingerprint. */
const OPERATIONAL = [
  "data",
  "compute",
  "cluster",
  "checkpoint",
  "monitoring",
  "rollout.actors",
  "rollout.backend",
  "rollout.devices",
  "learner.backend",
  "learner.device",
];
const RL_KEYS = [
  "train",
  "reward.slate",
  "reward.ndcg_cutoff",
  "reward.over_cap_penalty",
  "reward.repeat_penalty",
  "reward.module",
];
const COMPLETION_KEYS = ["warm_start", "prompt", "reward", "rollout.max_tokens"];

/** The model after pretraining, if the config has that stage. */
export async function pretrainRun(trial: Trial): Promise<RunPaths | undefined> {
  return trial.config.pretrain.steps === 0 ? undefined : await firstRun(trial);
}

/** A run that ends before the warm start. It tests what there is by then: the encoder, and what pretraining taught. */
export async function firstRun(trial: Trial): Promise<RunPaths> {
  // A pointer's baselines have their slates cut to suit the reward.
  const later = [...RL_KEYS, ...COMPLETION_KEYS].filter((key) =>
    !isPointer(trial) || !key.startsWith("reward")
  );
  // A language model's pretraining reads these two.
  const { names, system } = trial.config.prompt;
  const read = trial.config.model.policy === "language" ? { prompt: { names, system } } : {};
  const kept = overlay(without(trial.config, later), read);
  return await run(trial, "pretrain", overlay(kept, { warm_start: { steps: 0 }, train: { steps: 0 } }));
}

export async function warmStartRun(trial: Trial): Promise<RunPaths> {
  const before = await pretrainRun(trial);
  // A pointer learns to end its slate only under a reward that asks for that.
  const table = overlay(
    without(trial.config, RL_KEYS.filter((key) => !isPointer(trial) || key !== "reward.slate")),
    { train: { steps: 0 } },
  );
  const label = `warm-start-${trial.config.prompt.format}`;
  return run(trial, label, table, before && { model: before.model, stage: "warm-start" });
}

export async function rlRun(trial: Trial): Promise<RunPaths> {
  const { config, dataset } = trial;
  const before = await (config.warm_start.steps === 0 ? pretrainRun(trial) : warmStartRun(trial));
  // With `auto` resolved, a sweep's point that has the same value shares this run.
  const table = overlay(config, { reward: { slate: slateMeasure(dataset.train[0], config.reward) } });
  return run(trial, config.train.algorithm, table, before && { model: before.model, stage: "rl" });
}

/** The name of the work called `label` under `config`, which also covers the files that the config names. */
export async function nameUnder(
  { workspace, dataset }: Trial,
  label: string,
  config: Config,
): Promise<string> {
  const { model: { path, encoder, policy }, reward: { module } } = config;
  // The released kinds of policy were named before `model.policy` existed, and keep their names.
  const implied = policy === "pointer" ? ["model.encoder", "model.download"] : ["model.policy"];
  return workspace.nameOf(`${label}-seed${config.seed}`, [
    without(config, [...OPERATIONAL, ...implied, "model.path", "reward.module", "warm_start.teacher"]),
    (path ?? encoder) && (await describePolicy(config, { train: [], validation: [], test: [] })).fingerprint,
    module && await Deno.readTextFile(module),
    ...dataset.extrasFingerprint && (module || policy === "pointer") ? [dataset.extrasFingerprint] : [],
    ...config.warm_start.teacher ? [await teacherFingerprint(config.warm_start.teacher)] : [],
  ]);
}

async function run(trial: Trial, label: string, table: Table, startFrom?: StartFrom): Promise<RunPaths> {
  const { workspace, signal, log, observers } = trial;
  const config = parseConfig(table);
  const name = await nameUnder(trial, label, config);
  const dir = join(workspace.dir, "runs", name);
  const paths = runPaths(dir);
  if (!existsSync(paths.report)) {
    log(`Training ${name}`);
    await train(config, { out: dir, resume: holdsRun(dir), startFrom, signal, observers: observers?.() })
      .catch((error: unknown) => {
        // The run's own advice is to resume it alone.
        throw error instanceof RunStoppedError ? error.cause : error;
      });
  }
  return paths;
}

function isPointer({ config }: Trial): boolean {
  return config.model.policy === "pointer";
}

function without(table: Table, keys: readonly string[]): Table {
  return keys.reduce((rest, key) => overlay(rest, tableOf(key, undefined)), table);
}
