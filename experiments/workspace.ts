import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readdir } from "node:fs/promises";
import { join } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import { writeAtomically, writeJson } from "../base/files.ts";
import { LATEST_PROMPTS } from "../configs/schema/profiles.ts";
import type { Dataset } from "../data/dataset.ts";
import { writeComparisonPage } from "../monitoring/comparison.ts";
import type { Prediction } from "../ranking/metrics.ts";
import { readPredictions, writePredictions } from "./predictions.ts";
import { type Results, RESULTS_VERSION } from "./results.ts";
import { caption, resultsToCsv, resultsToMarkdown, tablesOf } from "./tables.ts";

const MARKER = "comparison.json";

/** The defaults that have changed since the first release. A comparison keeps those that it began with. */
const DEFAULTS = { default_policy: "pointer", prompt_version: LATEST_PROMPTS.version };

/**
 * A comparison's folder. Each piece of work is named by a hash of all that it depends on, so a resumed comparison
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
    if (existsSync(marker)) await checkResumable(dir, resume);
    else if ((await readdir(dir)).length > 0) {
      throw new InputError(`${dir} is not empty. Choose another --out.`);
    } else await writeJson(marker, { version: RESULTS_VERSION, ...DEFAULTS }).catch(refuse);
    await mkdir(join(dir, "predictions"), { recursive: true });
    const lock = await Deno.open(join(dir, "lock"), { create: true, write: true });
    if (await lock.tryLock(true)) return new Workspace(dir, dataset, lock);
    lock.close();
    throw new InputError(`${dir} is in use by another comparison. Wait for it, or choose another --out.`);
  }

  /** A file name for the work called `label` whose result follows from the data and `inputs`. */
  nameOf(label: string, inputs: unknown): string {
    const hash = createHash("sha256").update(JSON.stringify([this.dataset.fingerprint, inputs]));
    return `${label}-${hash.digest("hex").slice(0, 10)}`;
  }

  /** The test predictions stored under `name`, made first if there are none. */
  async cached(name: string, make: () => Promise<Prediction[]>): Promise<Prediction[]> {
    const path = join(this.dir, "predictions", `${name}.jsonl`);
    if (existsSync(path)) return await readPredictions(path, this.dataset.test);
    const predictions = await make();
    await writePredictions(path, this.dataset.test, predictions);
    return predictions;
  }

  async writeResults(results: Results): Promise<void> {
    await writeJson(join(this.dir, "results.json"), results);
    await writeAtomically(join(this.dir, "results.md"), resultsToMarkdown(results));
    await writeAtomically(join(this.dir, "results.csv"), resultsToCsv(results));
    await writeComparisonPage(join(this.dir, "report.html"), {
      caption: caption(results),
      tables: tablesOf(results),
      rows: results.rows.map((row) => ({ ...row, label: row.setting ?? row.method })),
    });
  }

  [Symbol.dispose](): void {
    this.lock.close();
  }
}

/** The defaults that the comparison in `dir` began with, or will. One from before a change lacks its key. */
export function defaultsIn(dir: string): Promise<{ default_policy?: string; prompt_version?: number }> {
  return Deno.readTextFile(join(dir, MARKER)).then((text) => ({ ...JSON.parse(text) })).catch(() => DEFAULTS);
}

async function checkResumable(dir: string, resume: boolean): Promise<void> {
  if (!resume) {
    throw new InputError(`${dir} holds a comparison. Go on with --resume, or choose another --out.`);
  }
  const path = join(dir, MARKER);
  const version = await Deno.readTextFile(path).then((text) => JSON.parse(text).version).catch(() =>
    undefined
  );
  if (typeof version !== "number") throw new InputError(`${path} is damaged. Choose another --out.`);
  if (version > RESULTS_VERSION) {
    throw new InputError(`${dir} was made by a newer fgrpo. Upgrade to resume it.`);
  }
}
