import { readFile } from "node:fs/promises";
import { InputError } from "../../base/errors.ts";
import { isTable } from "../../configs/table.ts";

/** The version of every JSON file in a run's folder, and of the folder's layout. */
export const FORMAT = 1;

/** A file that a later release wrote. Unlike a damaged one, it must not be passed over. */
export class NewerFormatError extends InputError {}

/**
 * Reads back one of our own JSON files; `undefined` if it is not there.
 * @throws InputError if it is damaged, or of a newer format.
 */
export async function readStored<T>(path: string): Promise<T | undefined> {
  let value: unknown;
  try {
    value = JSON.parse(await readFile(path, "utf8"));
  } catch (error) {
    if (["ENOENT", "ENOTDIR"].includes((error as NodeJS.ErrnoException).code ?? "")) return undefined;
    if (!(error instanceof SyntaxError)) throw error;
  }
  if (!isTable(value) || typeof value.format !== "number") throw new InputError(`${path} is damaged.`);
  if (value.format > FORMAT) {
    throw new NewerFormatError(
      `${path} has format ${value.format}, but this release reads up to ${FORMAT}. Update fgrpo.`,
    );
  }
  return value as T;
}
