import { existsSync } from "node:fs";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";

/** Refuses an output folder that holds anything, so that nothing is ever overwritten. */
export async function requireEmptyFolder(dir: string): Promise<void> {
  if (dir === "") throw new InputError("--out is empty. Name a new folder.");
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
    const result = await fill(staging);
    if (exists) await moveInto(target, staging);
    else {await rename(staging, target).catch((error) =>
        requireEmptyFolder(dir).then(() => Promise.reject(error))
      );}
    return result;
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

async function moveInto(target: string, staging: string): Promise<void> {
  if ((await readdir(target)).length > 1) {
    throw new InputError(`Something else wrote to ${target}. Name a new folder.`);
  }
  for (const name of await readdir(staging)) await rename(join(staging, name), join(target, name));
}
