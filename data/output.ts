import { existsSync } from "node:fs";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";

/** The file in a draft that its writer holds a lock on. */
export const LOCK_FILE = ".lock";

/** Refuses an output folder that holds anything, so that nothing is ever overwritten. */
export async function requireEmptyFolder(dir: string): Promise<void> {
  if (dir === "") throw new InputError("--out is empty. Name a new folder.");
  await removeAbandonedDrafts(resolve(dir));
  const names = await readdir(dir).catch((error) => {
    if (error.code === "ENOENT") return [];
    throw new InputError(
      `--out ${dir} is not a folder that can be used (${messageOf(error)}). Name a new one.`,
    );
  });
  if (names.length > 0) {
    throw new InputError(
      `--out ${dir} already holds files, such as ${names.sort()[0]}. Name a new folder, or remove it.`,
    );
  }
}

/** Has `fill` write into a hidden folder, which becomes `dir` only once all is written. */
export async function writeFolder<T>(dir: string, fill: (staging: string) => Promise<T>): Promise<T> {
  const target = resolve(dir);
  // A folder that exists may be a mount point or a shell's working folder, so it is filled and not replaced.
  const exists = existsSync(target);
  const staging = join(
    exists ? target : dirname(target),
    `.${basename(target)}.${crypto.randomUUID()}.partial`,
  );
  await mkdir(staging, { recursive: true }).catch((error) => {
    throw new InputError(`--out ${dir} cannot be written (${messageOf(error)}). Name another folder.`);
  });
  try {
    using lock = await Deno.create(join(staging, LOCK_FILE));
    // Where a file system has no locks, a draft just never counts as abandoned.
    await lock.tryLock(true).catch(() => {});
    const result = await fill(staging);
    await rm(join(staging, LOCK_FILE));
    if (exists) await moveInto(target, staging);
    else {await rename(staging, target).catch((error) =>
        requireEmptyFolder(dir).then(() => Promise.reject(error))
      );}
    return result;
  } catch (error) {
    if (!["ENOSPC", "EDQUOT"].includes(Object(error).code)) throw error;
    throw new Error(
      `${dir} cannot be written, since its disk or quota is full. Free some space, or name another --out.`,
    );
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

/** Removes what a command that was killed had written for `target`. */
async function removeAbandonedDrafts(target: string): Promise<void> {
  for (const folder of [target, dirname(target)]) {
    for (const name of await readdir(folder).catch(() => [])) {
      const isDraft = /^\.(.*)\.[\da-f-]{36}\.partial$/s.exec(name)?.[1] === basename(target);
      if (!isDraft) continue;
      try {
        using lock = await Deno.create(join(folder, name, LOCK_FILE));
        if (await lock.tryLock(true)) await rm(join(folder, name), { recursive: true });
      } catch {
        // It is another user's, or has just been finished.
      }
    }
  }
}

async function moveInto(target: string, staging: string): Promise<void> {
  if ((await readdir(target)).length > 1) {
    throw new InputError(`Something else wrote to ${target}. Name a new folder.`);
  }
  for (const name of await readdir(staging)) await rename(join(staging, name), join(target, name));
}
