import { existsSync } from "node:fs";
import { join } from "node:path";
import { InputError } from "../base/errors.ts";
import { fieldsOf, readRecords } from "./records.ts";

export const MANIFEST_FILE = "manifest.json";
export const MANIFEST_FORMAT = "fgrpo-data";
/** Version 2 has `sequences.jsonl` and `items.jsonl`. A folder of examples alone is written as version 1. */
export const MANIFEST_VERSION = 2;

/**
 * Whether the folder's pools are in a retriever's order. A folder needs no manifest, and may hold another tool's.
 * @throws InputError if a later release prepared it.
 */
export async function readManifest(dir: string): Promise<{ ranked: boolean }> {
  const path = join(dir, MANIFEST_FILE);
  if (!existsSync(path)) return { ranked: false };
  const [record] = await Array.fromAsync(readRecords(path)).catch(() => []);
  const fields = fieldsOf(record?.value ?? {}, path);
  const version = Number(fields.get("version"));
  if (fields.get("format") === MANIFEST_FORMAT && version > MANIFEST_VERSION) {
    throw new InputError(
      `${path}: the folder has format version ${version}, and this release reads up to ${MANIFEST_VERSION}. ` +
        "Update fgrpo, or prepare the data again.",
    );
  }
  return { ranked: fields.get("ranked") === true };
}
