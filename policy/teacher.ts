import { createHash } from "node:crypto";
import { InputError } from "../base/errors.ts";
import type { Task } from "../ranking/example.ts";
import { bytesOf } from "../storage/safetensors/numbers.ts";
import { readModelFolder } from "./model_folder.ts";
import { recommends } from "./spec.ts";

/**
 * A hash of the weights of `warm_start.teacher`.
 * @throws InputError unless it is a pointer policy, and for `task` if that is given.
 */
export async function teacherFingerprint(folder: string, task?: Task): Promise<string> {
  const { spec, trained } = await readModelFolder(folder);
  if (!spec.pointer || !trained) {
    throw new InputError(`warm_start.teacher: ${folder} is not a pointer policy.`);
  }
  const own: Task = recommends(spec) ? "recommendation" : "evidence";
  if (task && task !== own) {
    throw new InputError(
      `warm_start.teacher: ${folder} was trained for ${own}, but the data is for ${task}.`,
    );
  }
  const hash = createHash("sha256");
  for (const name of trained.shapes.keys()) hash.update(bytesOf((await trained.read(name)).data));
  return hash.digest("hex");
}
