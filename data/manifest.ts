import { existsSync } from "node:fs";
import { join } from "node:path";
import { isOutdated } from "../base/formats.ts";
import { fieldsOf, readRecords } from "./records.ts";

export const MANIFEST_FILE = "manifest.json";
export const MANIFEST_FORMAT = "fgrpo-data";

/**
 * Whether the folder's pools are in a retriever's order. A folder needs no manifest, and may hold another tool's.
 * @throws InputError if a later release prepared it.
 */
export async function readManifest(dir: string): Promise<{ ranked: boolean }> {
  const path = join(dir, MANIFEST_FILE);
  if (!existsSync(path)) return { ranked: false };
  const [record] = await Array.fromAsync(readRecords(path)).catch(() => []);
  const fields = fieldsOf(record?.value ?? {}, path);
  if (fields.get("format") === MANIFEST_FORMAT) isOutdated("data", Object.fromEntries(fields), path);
  return { ranked: fields.get("ranked") === true };
}
