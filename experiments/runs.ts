import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../configs/config.ts";
import { parseConfig } from "../configs/load.ts";
import { overlay, type Table, tableOf } from "../configs/table.ts";
import type { StartFrom } from "../coordinator/identity.ts";
import { holdsRun, type RunPaths, runPaths } from "../coordinator/run_folder.ts";
import { RunStoppedError, train } from "../coordinator/train.ts";
import { describePolicy } from "../policy/spec.ts";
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
const RL_KEYS = ["train", "reward.slate", "reward.ndcg_cutoff", "reward.over_cap_penalty", "reward.module"];
const COMPLETION_KEYS = ["warm_start", "prompt", "reward", "rollout.max_tokens"];

/** The paths of a finished run. */
export type Run = RunPaths;

/** The item model after next-item pretraining, if the config has that stage. */
export async function pretrainRun(trial: Trial): Promise<Run | undefined> {
  if (trial.config.pretrain.steps === 0) return undefined;
  const kept = without(trial.config, [...RL_KEYS, ...COMPLETION_KEYS]);
  return await run(trial, "pretrain", overlay(kept, { warm_start: { steps: 0 }, train: { steps: 0 } }));
}

export async function warmStartRun(trial: Trial): Promise<Run> {
  const before = await pretrainRun(trial);
  const table = overlay(without(trial.config, RL_KEYS), { train: { steps: 0 } });
  const label = `warm-start-${trial.config.prompt.format}`;
  return run(trial, label, table, before && { model: before.model, stage: "warm-start" });
}

export async function rlRun(trial: Trial): Promise<Run> {
  const { config, dataset } = trial;
  const before = await (config.warm_start.steps === 0 ? pretrainRun(trial) : warmStartRun(trial));
  // Spelling `auto` out lets the sweep's point that equals it share its run.
  const auto = dataset.train[0].task === "evidence" ? "f1" : "recall";
  const table = overlay(config, {
    reward: { slate: config.reward.slate === "auto" ? auto : config.reward.slate },
  });
  return run(trial, config.train.algorithm, table, before && { model: before.model, stage: "rl" });
}

/** The name of the work called `label` under `config`, which also covers the files that the config names. */
export async function nameUnder({ workspace }: Trial, label: string, config: Config): Promise<string> {
  const { model: { path }, reward: { module } } = config;
  return workspace.nameOf(`${label}-seed${config.seed}`, [
    without(config, [...OPERATIONAL, "model.path", "reward.module"]),
    path && (await describePolicy(config, { train: [], validation: [], test: [] })).fingerprint,
    module && await Deno.readTextFile(module),
  ]);
}

async function run(
  trial: Trial,
  label: string,
  table: Table,
  startFrom?: StartFrom,
): Promise<Run> {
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

function without(table: Table, keys: readonly string[]): Table {
  return keys.reduce((rest, key) => overlay(rest, tableOf(key, undefined)), table);
}
