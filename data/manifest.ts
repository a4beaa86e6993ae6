import { existsSync } from "node:fs";
import { join } from "node:path";
import { InputError } from "../base/errors.ts";
import { fieldsOf, readRecords } from "./records.ts";

export const MANIFEST_FILE = "manifest.json";
export const MANIFEST_FORMAT = "fgrpo-data";
/** Version 2 has `sequences.jsonl` and `items.jsonl`. A folder of examples alone is written as version 1. */
export const MANIFEST_VERSION = 2;

/** Refuses a folder that a later release prepared. A folder needs no manifest, and may hold another tool's. */
export async function checkManifest(dir: string): Promise<void> {
  const path = join(dir, MANIFEST_FILE);
  if (!existsSync(path)) return;
  const [record] = await Array.fromAsync(readRecords(path)).catch(() => []);
  const fields = fieldsOf(record?.value ?? {}, path);
  const version = Number(fields.get("version"));
  if (fields.get("format") === MANIFEST_FORMAT && version > MANIFEST_VERSION) {
    throw new InputError(
      `${path}: the folder has format version ${version}, and this release reads up to ${MANIFEST_VERSION}. ` +
        "Update fgrpo, or prepare the data again.",
    );
  }
}
