import { resolve } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import type { Config } from "../configs/config.ts";
import type { Observer } from "../monitoring/events.ts";
import type { Report } from "../ranking/report.ts";
import type { ResultsFile } from "../rewards/results.ts";
import { readStored } from "../storage/stored.ts";
import { launch } from "./launch.ts";
import { planRun } from "./plan.ts";
import type { StartFrom } from "./storage/identity.ts";
import {
  checkUnused,
  isVacant,
  newRunDir,
  readIdentity,
  resumeCommand,
  RunFolder,
} from "./storage/run_folder.ts";

export interface TrainOptions {
  /** The run's folder. Default: a new one under ./runs. */
  readonly out?: string;
  /** Go on from the latest checkpoint in `out`. A finished run just gives its report, and a new or empty `out` starts one. Default: false. */
  readonly resume?: boolean;
  /** Aborting it stops the run, which can then be resumed. */
  readonly signal?: AbortSignal;
  /** Default: none, and nothing is printed. */
  readonly observers?: readonly Observer[];
  /** Skip the early stages, and take their result from another run. */
  readonly startFrom?: StartFrom;
  /** The file that the config came from. Its `rollout.actors` is followed, like that of the run's own copy. */
  readonly configPath?: string;
  /** Where a custom reward's results are kept, if other runs share them. Default: in the run's folder. */
  readonly sharedRewards?: ResultsFile;
}

export interface TrainResult {
  readonly dir: string;
  readonly report: Report;
}

/** A run that started but did not finish. Its folder is intact, and `cause` says what stopped it. */
export class RunStoppedError extends Error {
  override name = "RunStoppedError";
}

/**
 * Trains a ranker on a cluster of processes, all of which have ended when this settles.
 * @throws InputError for a bad config, data set, model, port or folder. Nothing has then been overwritten.
 * @throws RunStoppedError if the run was interrupted, or met a fault that it could not heal.
 */
export async function train(config: Config, options: TrainOptions = {}): Promise<TrainResult> {
  const { out: dir = newRunDir(), observers = [], signal = new AbortController().signal } = options;
  const resume = options.resume === true && !isVacant(dir);
  const stored = resume ? await readIdentity(dir) : void checkUnused(dir);
  const plan = await planRun(config, options.startFrom ?? stored?.startFrom, signal);
  signal.throwIfAborted();
  using folder = await RunFolder.claim(dir, plan.identity, resume);
  const { paths } = folder;
  const finished = await readStored<Report>("report", paths.report);
  if (finished) return { dir, report: finished };

  const watched = [...new Set([paths.config, resolve(options.configPath ?? paths.config)])];
  let ready = false;
  try {
    await folder.begin(plan.identity);
    return {
      dir,
      report: await launch(plan, paths, {
        ...options,
        observers,
        signal,
        watched,
        onReady: () => ready = true,
      }),
    };
  } catch (error) {
    const failedToStart = !ready && !resume && !signal.aborted;
    if (failedToStart) await folder.abandon();
    if (failedToStart || error instanceof InputError) throw error;
    throw new RunStoppedError(
      `${messageOf(error)}\nTo go on from the last checkpoint: ${resumeCommand(dir)}`,
      { cause: error },
    );
  }
}
