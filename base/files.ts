import process from "node:process";
import { statSync } from "node:fs";
import { open, readdir, rename, rm, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

/** What a file is written from. An iterable is streamed. */
export type Content =
  | string
  | Uint8Array
  | Iterable<string | Uint8Array>
  | AsyncIterable<string | Uint8Array>;

/** Writes `path` whole or not at all: after a crash or on a full disk, what was there before still is. */
export async function writeAtomically(path: string, content: Content, mode = 0o666): Promise<void> {
  const partial = `${path}.${process.pid}.partial`;
  try {
    const file = await open(partial, "w", mode);
    try {
      await writeFile(file, content);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(partial, path);
  } catch (error) {
    await rm(partial, { force: true });
    throw error;
  }
}

/** Writes `value` as indented JSON, atomically. */
export function writeJson(path: string, value: unknown): Promise<void> {
  return writeAtomically(path, JSON.stringify(value, null, 2) + "\n");
}

/** A path in the folder for downloads and optional installations: `FGRPO_CACHE`, else `fgrpo` in the user's cache. */
export function cachePath(...parts: readonly string[]): string {
  const { FGRPO_CACHE, XDG_CACHE_HOME } = process.env;
  return join(FGRPO_CACHE || join(XDG_CACHE_HOME || join(homedir(), ".cache"), "fgrpo"), ...parts);
}

export function pathOf(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path;
}

/** The files in `dir` and its subfolders, links to files too, relative to it and in order. */
export async function filesIn(dir: string): Promise<string[]> {
  const entries = await readdir(dir, { recursive: true });
  return entries.filter((name) => statSync(join(dir, name), { throwIfNoEntry: false })?.isFile()).sort();
}
