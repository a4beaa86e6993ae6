import { existsSync, statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { hostname } from "node:os";
import { dirname, join, relative } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { writeAtomically } from "../../base/files.ts";
import { sha256 } from "../../base/hash.ts";
import { PROCESSOR_FILES, readOptionalText, TOKENIZER_FILES } from "../model_files.ts";
import { weightFiles } from "../safetensors/shards.ts";
import { hubCacheFolder } from "./environment.ts";

export const COMMIT = /^[0-9a-f]{40}$/;
const SNAPSHOT = /[\\/]models--([\w.-]+?)--([\w.-]+)[\\/]snapshots[\\/]([0-9a-f]{40})$/;
const PARTIAL_BLOB = /^([0-9a-f]+)(\.\w+)?\.incomplete$/;
/** Another host's partial file is left alone until it has not grown for this long. */
const ABANDONED_MS = 24 * 3600 * 1000;
const LOCK_POLL_MS = 100;

/** All that is fetched beside the weights, where a model has it. */
export const SMALL_FILES: readonly string[] = [
  "config.json",
  "generation_config.json",
  ...TOKENIZER_FILES,
  "vocab.txt",
  ...PROCESSOR_FILES,
  "modules.json",
  "sentence_bert_config.json",
  "config_sentence_transformers.json",
  "1_Pooling/config.json",
];

/**
 * One model's part of Hugging Face's cache. `blobs/` holds files by their checksum, `snapshots/<commit>/` links to
 * them by name, and `refs/<branch>` holds a commit. `.no_exist/<commit>/` marks the files that a commit lacks.
 */
export class ModelCache {
  readonly folder: string;
  readonly #locks: string;

  constructor(readonly id: string) {
    const [root, name] = [hubCacheFolder(), `models--${id.replace("/", "--")}`];
    this.folder = join(root, name);
    this.#locks = join(root, ".locks", name);
  }

  snapshot(commit: string): string {
    return join(this.folder, "snapshots", commit);
  }

  blob(checksum: string): string {
    return join(this.folder, "blobs", checksum);
  }

  /** Each host has its own, since on some shared file systems a lock holds only within a host. */
  partialBlob(checksum: string): string {
    return `${this.blob(checksum)}.${sha256(hostname()).slice(0, 8)}.incomplete`;
  }

  /** The commit of `revision`, if its snapshot has a config, a tokenizer and all of its weights. */
  async usableCommit(revision: string): Promise<string | undefined> {
    const commit = COMMIT.test(revision) ? revision : (await readOptionalText(this.#ref(revision)))?.trim();
    if (commit === undefined || !COMMIT.test(commit)) return undefined;
    const has = (name: string): boolean => existsSync(join(this.snapshot(commit), name));
    const weights = await weightFiles(this.snapshot(commit));
    const usable = has("config.json") && ["tokenizer.json", "vocab.txt"].some(has) && weights?.every(has);
    return usable ? commit : undefined;
  }

  /** Whether each small file is either there or known not to exist. Python fetches only those that it opens. */
  hasSmallFiles(commit: string): boolean {
    return SMALL_FILES.every((name) =>
      existsSync(join(this.snapshot(commit), name)) || existsSync(this.#absenceMark(commit, name))
    );
  }

  async markAbsent(commit: string, name: string): Promise<void> {
    await Deno.writeTextFile(await withParent(this.#absenceMark(commit, name)), "");
  }

  async setRef(revision: string, commit: string): Promise<void> {
    if (revision === commit) return;
    using _lock = await this.lock("refs");
    await writeAtomically(await withParent(this.#ref(revision)), commit);
  }

  /** Puts a blob into a snapshot: as a link, or as a copy where the file system has no links. */
  async link(commit: string, name: string, checksum: string): Promise<void> {
    const [path, blob] = [await withParent(join(this.snapshot(commit), name)), this.blob(checksum)];
    try {
      await Deno.symlink(relative(dirname(path), blob), path, { type: "file" });
    } catch {
      if (!existsSync(path)) await writeAtomically(path, (await Deno.open(blob)).readable);
    }
  }

  /** Waits for the lock that Python's client takes too. It polls, since a blocking wait cannot be aborted. */
  async lock(name: string, signal?: AbortSignal): Promise<Disposable> {
    for (let waited = false;; waited = true) {
      const lock = await this.#tryLock(name);
      if (lock) return lock;
      if (!waited) console.error(`Waiting for another download of ${this.id}`);
      await sleep(LOCK_POLL_MS, undefined, { signal });
    }
  }

  /** Removes the partial files that nobody is writing, such as those of a commit that a branch has left. */
  async removePartialBlobs(): Promise<void> {
    const blobs = join(this.folder, "blobs");
    for await (const { name } of existsSync(blobs) ? Deno.readDir(blobs) : []) {
      const checksum = PARTIAL_BLOB.exec(name)?.[1];
      if (checksum === undefined) continue;
      const path = join(blobs, name);
      const idle = Date.now() - (statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0);
      if (path !== this.partialBlob(checksum) && idle < ABANDONED_MS) continue;
      using lock = await this.#tryLock(checksum);
      if (lock) await rm(path, { force: true });
    }
  }

  async #tryLock(name: string): Promise<Disposable | undefined> {
    const path = await withParent(join(this.#locks, `${name}.lock`));
    const file = await Deno.open(path, { create: true, write: true });
    if (await file.tryLock(true)) return file;
    file.close();
  }

  #ref(revision: string): string {
    return join(this.folder, "refs", revision);
  }

  #absenceMark(commit: string, name: string): string {
    return join(this.folder, ".no_exist", commit, name);
  }
}

/** The model and the commit that a folder holds, if it is a snapshot of some host's cache. */
export function originOfSnapshot(folder: string): { id: string; commit: string } | undefined {
  const [, owner, name, commit] = SNAPSHOT.exec(folder) ?? [];
  return commit === undefined ? undefined : { id: `${owner}/${name}`, commit };
}

async function withParent(path: string): Promise<string> {
  await Deno.mkdir(dirname(path), { recursive: true });
  return path;
}
