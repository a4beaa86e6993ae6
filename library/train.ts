/** Training as mod.ts offers it: plain objects go in, and are checked here. */
import { InputError } from "../base/errors.ts";
import { pathOf } from "../base/files.ts";
import type { Config } from "../configs/config.ts";
import { readConfig } from "../configs/load.ts";
import { resolvePaths } from "../configs/paths.ts";
import { type ConfigSource, isTable } from "../configs/table.ts";
import { resolveConfig } from "../coordinator/config.ts";
import { train as trainRun, type TrainResult } from "../coordinator/train.ts";
import type { StepRecord } from "../monitoring/events.ts";
import { terminalObserver } from "../monitoring/terminal.ts";

/** Any of a config file's keys, table by table. */
export type Settings = {
  readonly [Table in keyof Config]?: Config[Table] extends object ? Partial<Config[Table]> : Config[Table];
};

export interface TrainOptions {
  /** The run's folder. Default: a new one under ./runs. */
  readonly out?: string;
  /** Go on from the last checkpoint in `out`. A finished run just gives its report, and a new or empty `out` starts one. Default: false. */
  readonly resume?: boolean;
  /** `KEY=VALUE`s that override a config file, as with `--set`. */
  readonly set?: readonly string[];
  /** Aborting it stops the run, which can then be resumed. */
  readonly signal?: AbortSignal;
  /** Show progress on standard error, as the command does. Default: false. */
  readonly progress?: boolean;
  /** Gets each step's line of metrics.jsonl. */
  readonly onStep?: (record: StepRecord) => void;
}

/**
 * Trains a ranker on a cluster of processes, all of which have ended when this settles.
 * @param config Settings, a TOML file, or the name of a shipped config. Default: the demo on generated data.
 * @throws InputError for a bad config, data set, model or folder. Nothing has then been overwritten.
 * @throws RunStoppedError if the run was aborted, or met a fault that it could not recover from.
 */
export async function train(
  config: Settings | string | URL = {},
  { out, resume, set = [], signal, progress, onStep }: TrainOptions = {},
): Promise<TrainResult> {
  if (resume && out === undefined) {
    throw new InputError('train: "resume" needs "out", the folder of the run.');
  }
  const observers = [{ step: onStep }, ...progress ? [terminalObserver()] : []];
  return await trainRun(
    await resolveConfig(await sourceOf(config, set), { resumed: resume ? out : undefined }),
    { out, resume, signal, observers },
  );
}

async function sourceOf(config: Settings | string | URL, set: readonly string[]): Promise<ConfigSource> {
  if (typeof config === "string" || config instanceof URL) {
    return await readConfig(pathOf(config), set);
  }
  if (set.length > 0) {
    throw new InputError('train: "set" is for a config file. Put its keys in the settings.');
  }
  if (!isTable(config)) throw new InputError("config: a config must be a table of keys.");
  return { table: resolvePaths(config, "."), placeOf: () => "config" };
}
