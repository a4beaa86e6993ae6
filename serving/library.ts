/** Training and ranking as mod.ts offers them: plain objects go in, and are checked here. */
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { type ConfigSource, readConfig } from "../configs/load.ts";
import { resolvePaths } from "../configs/paths.ts";
import { type BackendName, compute, type Device, device } from "../configs/schema/compute.ts";
import type { Config } from "../configs/config.ts";
import { isTable } from "../configs/table.ts";
import { configOfRun } from "../coordinator/default_config.ts";
import { train as trainRun, type TrainResult } from "../coordinator/train.ts";
import type { StepRecord } from "../monitoring/events.ts";
import { terminalObserver } from "../monitoring/terminal.ts";
import type { Ranked } from "./answer.ts";
import { parseCount, parseUnlabelled } from "./request.ts";
import { RankerThread } from "./thread.ts";

/** Any of a config file's keys, table by table. */
export type Settings = {
  readonly [Table in keyof Config]?: Config[Table] extends object ? Partial<Config[Table]> : Config[Table];
};

export interface TrainOptions {
  /** The run's folder. Default: a new one under ./runs. */
  readonly out?: string;
  /** Go on from the last checkpoint in `out`. A finished run just gives its report, and a new or empty `out` starts one. Default: false. */
  readonly resume?: boolean;
  /** `KEY=VALUE`s to lay over a config file, as with `--set`. */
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
 * @throws RunStoppedError if the run was aborted, or met a fault that it could not heal.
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
    await configOfRun(await sourceOf(config, set), { resumed: resume ? out : undefined }),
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

/** An item's name or id, or a candidate that has a title or a text to read. */
export type Candidate = string | number | {
  readonly id: string | number;
  readonly title?: string;
  readonly text?: string;
  /** Extra fields, for a model that was trained with `model.fields`. */
  // deno-lint-ignore no-explicit-any -- with `unknown`, a value whose type is an interface would not be accepted
  readonly [field: string]: any;
};

/** As a line of an examples file: a history, oldest first, or a query, and the pool to choose from. */
export type Example =
  & { readonly id?: string | number; readonly candidates: readonly Candidate[] }
  & ({ readonly history: readonly Candidate[] } | { readonly query: string });

/** A history without a pool, for a model that retrieves from its whole catalogue, less the history and `exclude`. */
interface CatalogueRequest {
  readonly id?: string | number;
  readonly history: readonly (string | number)[];
  readonly exclude?: readonly (string | number)[];
}

export interface RankerOptions {
  /** Default: "cpu". */
  readonly backend?: BackendName;
  /** Default: GPU 0 on a GPU back end. */
  readonly device?: Device;
  /** How many threads compute on the CPU. Default: one a core. */
  readonly threads?: number;
}

/** A trained model. Disposing it answers the calls that have been made, and frees the model. */
export interface Ranker extends AsyncDisposable {
  /**
   * Calls may overlap, and are then batched.
   * @param options.topK Gives a ranking of exactly this many, or of the whole pool if that is smaller, completed in
   * the model's order of preference. Default: the ranking as the model wrote it.
   * @throws InputError if the example is malformed, or the model cannot take it.
   */
  rank(
    example: Example | CatalogueRequest,
    options?: { readonly topK?: number; readonly signal?: AbortSignal },
  ): Promise<Ranked>;
}

/**
 * Opens a run's folder, its `model/`, or a Hugging Face folder, in a thread of its own.
 * @throws InputError if there is no model there, or the back end is missing.
 */
export async function loadRanker(dir: string | URL, options: RankerOptions = {}): Promise<Ranker> {
  const { data, error } = compute.extend({ device: device.optional() }).safeParse(options);
  if (error) throw new InputError(`loadRanker's options: ${z.prettifyError(error)}`);
  const thread = await RankerThread.load(pathOf(dir), data);
  return {
    rank: async (example, { topK, signal } = {}) => {
      const request = {
        example: parseUnlabelled(example, "example", thread.info),
        topK: parseCount(topK, 'rank: "topK"'),
      };
      return await thread.rank(request, signal);
    },
    [Symbol.asyncDispose]: () => thread[Symbol.asyncDispose](),
  };
}

function pathOf(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path;
}
