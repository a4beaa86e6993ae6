import { existsSync } from "node:fs";
import { mkdir, readdir } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import { writeAtomically, writeJson } from "../base/files.ts";
import { stamp } from "../base/formats.ts";
import type { ResolveOptions } from "../coordinator/config.ts";
import { differences, type Identity, type Intended } from "../coordinator/storage/identity.ts";
import { holdsRun, readIdentity } from "../coordinator/storage/run_folder.ts";
import type { Dataset } from "../data/dataset.ts";
import { writeComparisonPage } from "../monitoring/comparison.ts";
import type { Prediction } from "../ranking/metrics.ts";
import { RESULTS_FILE, type ResultsFile } from "../rewards/results.ts";
import { readStored } from "../storage/stored.ts";
import { leadText } from "./conclusion.ts";
import { readPredictions, writePredictions } from "./predictions.ts";
import type { Results, Unit } from "./results.ts";
import { caption, resultsToCsv, resultsToMarkdown, rowLabel, tablesOf } from "./tables.ts";

const MARKER = "comparison.json";

type Defaults = ResolveOptions & { readonly resample?: Unit };

/**
 * A comparison's folder. Each piece of work is found by all that it depends on, so a resumed comparison
 * repeats nothing and reuses nothing stale.
 */
export class Workspace implements Disposable {
  private constructor(
    readonly dir: string,
    private readonly dataset: Dataset,
    private readonly lock: Deno.FsFile,
  ) {}

  static async open(dir: string, dataset: Dataset, resume: boolean): Promise<Workspace> {
    const marker = join(dir, MARKER);
    const refuse = (error: unknown): never => {
      throw new InputError(`--out: cannot use ${dir} as a folder: ${messageOf(error)}`);
    };
    await mkdir(dir, { recursive: true }).catch(refuse);
    if (!existsSync(marker)) {
      if ((await readdir(dir)).length > 0) throw new InputError(`${dir} is not empty. Choose another --out.`);
      await writeJson(marker, stamp("comparison")).catch(refuse);
    } else if (!resume) {
      throw new InputError(`${dir} holds a comparison. Go on with --resume, or choose another --out.`);
    }
    await mkdir(join(dir, "predictions"), { recursive: true });
    const lock = await Deno.open(join(dir, "lock"), { create: true, write: true });
    if (await lock.tryLock(true)) return new Workspace(dir, dataset, lock);
    lock.close();
    throw new InputError(`${dir} is in use by another comparison. Wait for it, or choose another --out.`);
  }

  /** One file has the reward's results for all runs and rows. */
  rewardResults(by: string): ResultsFile {
    return { path: resolve(this.dir, RESULTS_FILE), by };
  }

  /** A run whose name starts with `prefix`, and which agrees with `now` in `keys`. */
  async findRun(
    prefix: string,
    now: Intended,
    keys: readonly string[],
  ): Promise<(Identity & { name: string }) | undefined> {
    const runs = join(this.dir, "runs");
    for (const name of (await readdir(runs).catch(() => [])).sort()) {
      if (!name.startsWith(`${prefix}-`) || !holdsRun(join(runs, name))) continue;
      const stored = await readIdentity(join(runs, name));
      if ((await differences(stored, now, keys)).length === 0) return { ...stored, name };
    }
  }

  /** The test predictions stored under the first of `names` that exists. If none does, they are made, under the first. */
  async cached(names: readonly string[], make: () => Promise<Prediction[]>): Promise<Prediction[]> {
    const paths = names.map((name) => join(this.dir, "predictions", `${name}.jsonl`));
    const found = paths.find(existsSync);
    if (found) return await readPredictions(found, this.dataset.test);
    const predictions = await make();
    await writePredictions(paths[0], this.dataset.test, predictions);
    return predictions;
  }

  async writeResults(results: Results): Promise<void> {
    await writeJson(join(this.dir, "results.json"), results);
    await writeAtomically(join(this.dir, "results.md"), resultsToMarkdown(results));
    await writeAtomically(join(this.dir, "results.csv"), resultsToCsv(results));
    await writeComparisonPage(join(this.dir, "report.html"), {
      caption: caption(results),
      conclusion: results.lead && leadText(results.lead),
      tables: tablesOf(results),
      rows: results.rows.map((row) => ({ ...row, label: rowLabel(row) })),
    });
  }

  [Symbol.dispose](): void {
    this.lock.close();
  }
}

/** The defaults that the comparison in `dir` began with, where they are not today's. */
export async function defaultsIn(dir: string): Promise<Defaults> {
  const { policy, defaults, resample } = await readStored<Defaults>("comparison", join(dir, MARKER)) ?? {};
  return { policy, defaults, resample };
}

/** The file of a reward's results that belongs to a config, if that is a run's own: the run's, or its comparison's. */
export function rewardResultsBeside(config: string): string | undefined {
  const run = dirname(resolve(config));
  if (!holdsRun(run)) return undefined;
  const comparison = dirname(dirname(run));
  return join(existsSync(join(comparison, MARKER)) ? comparison : run, RESULTS_FILE);
}
