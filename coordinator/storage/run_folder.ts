import { existsSync, readdirSync } from "node:fs";
import { mkdir, readdir, readFile, rm, rmdir } from "node:fs/promises";
import { join, resolve } from "node:path";
import { parse, stringify } from "smol-toml";
import { ownCommand } from "../../base/command.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import { writeAtomically, writeJson } from "../../base/files.ts";
import { stamp } from "../../base/formats.ts";
import { configToToml } from "../../configs/load.ts";
import { checkKeys } from "../../configs/problems.ts";
import { overlay, valueAt } from "../../configs/table.ts";
import { RESULTS_FILE } from "../../rewards/results.ts";
import { readStored } from "../../storage/stored.ts";
import { differences, type Identity, type Intended } from "./identity.ts";

/** Where runs go when no folder is named. */
export const RUNS = "runs";

const ENTRIES = {
  identity: "run.json",
  config: "config.toml",
  cluster: "cluster.json",
  token: "token",
  /** The dashboard's address with its token. */
  dashboard: "dashboard.url",
  metrics: "metrics.jsonl",
  completions: "completions.jsonl",
  rewards: RESULTS_FILE,
  checkpoints: "checkpoints",
  /** Checkpoints that a resume passed over. */
  damaged: "damaged",
  weights: "weights",
  /** What a kind of policy keeps of its preparation. */
  kept: "recommender",
  /** Where folders are written before they are moved into place. */
  partial: ".partial",
  model: "model",
  predictions: "predictions",
  report: "report.json",
  page: "report.html",
  tensorboard: "tensorboard",
} as const;

const LOCK = ".lock";

export type RunPaths = Readonly<Record<keyof typeof ENTRIES | "dir", string>>;

export function runPaths(dir: string): RunPaths {
  const entries = Object.entries(ENTRIES).map(([key, name]) => [key, resolve(dir, name)]);
  return { dir, ...Object.fromEntries(entries) };
}

export function holdsRun(dir: string): boolean {
  return existsSync(join(dir, ENTRIES.identity));
}

/** What to type to continue the run in `dir`. */
export function resumeCommand(dir: string): string {
  const quoted = /^[\w./-]+$/.test(dir) ? dir : `'${dir.replaceAll("'", "'\\''")}'`;
  return `${ownCommand()} cluster --out ${quoted} --resume`;
}

/** A new folder's name under ./runs, from the local time. */
export function newRunDir(): string {
  const time = Temporal.Now.plainDateTimeISO().toString().slice(0, 19).replace("T", "-").replaceAll(":", "");
  let dir = join(RUNS, time);
  for (let copy = 2; existsSync(dir); copy++) dir = join(RUNS, `${time}-${copy}`);
  return dir;
}

/** The runs under ./runs, the one that was launched last first. */
export async function recentRuns(): Promise<string[]> {
  const dirs = (await readdir(RUNS).catch(() => [])).map((name) => join(RUNS, name)).filter(holdsRun);
  const launched = new Map(
    dirs.map((dir) => [dir, Number(Deno.statSync(join(dir, ENTRIES.identity)).mtime)]),
  );
  return dirs.sort((a, b) => launched.get(b)! - launched.get(a)!);
}

/** @throws InputError unless `dir` holds a run that this release can read. */
export async function readIdentity(dir: string): Promise<Identity> {
  const path = join(dir, ENTRIES.identity);
  const stored = await readStored<Identity>("run", path);
  if (!stored) {
    throw new InputError(`${dir} holds no run to resume. Check --out, or start one without --resume.`);
  }
  return { ...stored, config: checkKeys({ table: stored.config, placeOf: () => path }) };
}

/** Whether `dir` is new or empty. A mounted volume has its `lost+found`, and a launch that was killed early leaves hidden files. */
export function isVacant(dir: string): boolean {
  try {
    return readdirSync(dir).every((name) => name.startsWith(".") || name === "lost+found");
  } catch {
    return !existsSync(dir);
  }
}

/** @throws InputError if a new run in `dir` would overwrite anything. */
export function checkUnused(dir: string): void {
  if (holdsRun(dir)) {
    throw new InputError(`${dir} already holds a run. Continue it with --resume, or choose another --out.`);
  }
  const taken = Object.values(ENTRIES).find((name) => existsSync(join(dir, name)));
  if (taken) {
    throw new InputError(`${dir} already holds ${taken}, which a run would replace. Choose another --out.`);
  }
}

async function checkSameRun(dir: string, now: Intended): Promise<void> {
  const changes = await differences(await readIdentity(dir), now);
  if (changes.length === 0) return;
  throw new InputError(
    `${dir} cannot be resumed with changes that would alter its result: ${changes.join("; ")}. ` +
      "Undo them, or start a new run with another --out.",
  );
}

/** A run's folder, held by one launcher. The system releases the hold however the process ends. */
export class RunFolder implements Disposable {
  readonly paths: RunPaths;
  readonly #lock: Deno.FsFile;

  /** @throws InputError if the folder cannot be written, is in use, or holds anything but the same run. */
  static async claim(dir: string, identity: Intended, resume: boolean): Promise<RunFolder> {
    const folder = new RunFolder(dir, await lock(dir));
    try {
      if (resume) await checkSameRun(dir, identity);
      else checkUnused(dir);
      return folder;
    } catch (error) {
      folder[Symbol.dispose]();
      throw error;
    }
  }

  private constructor(dir: string, lock: Deno.FsFile) {
    this.paths = runPaths(dir);
    this.#lock = lock;
  }

  /** Records what is about to run, and clears away what an earlier launch left half done. */
  async begin({ config, fingerprints, startFrom }: Identity): Promise<void> {
    await rm(this.paths.cluster, { force: true });
    await rm(this.paths.partial, { recursive: true, force: true });
    await writeJson(this.paths.identity, { ...stamp("run"), config, fingerprints, startFrom });
    await writeAtomically(this.paths.config, configToToml(config));
  }

  /** Takes back a new run that could not start, so that the mended command can use the same folder. */
  async abandon(): Promise<void> {
    for (const name of [...Object.values(ENTRIES), LOCK]) {
      await rm(join(this.paths.dir, name), { recursive: true, force: true });
    }
    await rmdir(this.paths.dir).catch(() => {});
  }

  [Symbol.dispose](): void {
    this.#lock.close();
  }
}

async function lock(dir: string): Promise<Deno.FsFile> {
  const file = await mkdir(dir, { recursive: true })
    .then(() => Deno.open(join(dir, LOCK), { create: true, write: true }))
    .catch((error) => {
      throw new InputError(
        `${dir} cannot be written as a folder (${messageOf(error)}). Choose another --out.`,
      );
    });
  if (await file.tryLock(true)) return file;
  file.close();
  throw new InputError(
    `${dir} is in use by a run that is still going. Stop that one, or choose another --out.`,
  );
}

/** Stores a new number of rollout actors, so that a resume keeps it. The user's other edits of config.toml stay. */
export async function recordActors(paths: RunPaths, actors: number): Promise<void> {
  const identity = await readIdentity(paths.dir);
  const config = { ...identity.config, rollout: { ...identity.config.rollout, actors } };
  await writeJson(paths.identity, { ...identity, config });
  const table = await readFile(paths.config, "utf8").then(parse).catch(() => undefined);
  if (!table || valueAt(table, "rollout.actors") === actors) return;
  await writeAtomically(paths.config, stringify(overlay(table, { rollout: { actors } })));
}
