import { InputError, messageOf } from "../base/errors.ts";
import { type FormatName, isOutdated } from "../base/formats.ts";
import { printable } from "../base/text.ts";
import type { Table } from "../configs/table.ts";
import { UPGRADES } from "./migrate.ts";
import { readOptionalText } from "./model_files.ts";

/**
 * One of our own JSON files in its latest format, or `undefined` if it is not there.
 * @param verify Sees the file as it was written.
 * @throws InputError if it is damaged, or of a newer format.
 */
export async function readStored<T>(
  name: FormatName,
  path: string,
  verify?: (file: T) => void,
): Promise<T | undefined> {
  const text = await readOptionalText(path);
  if (text === undefined) return undefined;
  let file: Table;
  try {
    file = JSON.parse(text);
  } catch (error) {
    throw new InputError(`${path} is damaged: ${printable(messageOf(error))}`);
  }
  const upgrade = isOutdated(name, file, path) && UPGRADES[name];
  verify?.(file as T);
  return (upgrade ? upgrade(file) : file) as T;
}
