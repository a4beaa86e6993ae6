import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { isOutdated } from "../base/formats.ts";
import { NONE } from "./logs/roles.ts";
import { fieldsOf, readRecords } from "./records.ts";
import { LOG_KINDS, settingsSchema } from "./settings.ts";

export const MANIFEST_FILE = "manifest.json";
export const MANIFEST_FORMAT = "fgrpo-data";

export const logReadingSchema = z.object({
  kind: z.enum(LOG_KINDS),
  settings: settingsSchema.extend({ keepRepeats: z.boolean(), basket: z.string().default(NONE) }),
});

/** How `prepare` read a log: its flags, with all that it chose for itself filled in. */
export type LogReading = z.output<typeof logReadingSchema>;

export function hasBaskets({ settings }: LogReading): boolean {
  return settings.basket !== NONE;
}

export interface Manifest {
  /** Whether the pools are in a retriever's order. */
  readonly ranked: boolean;
  readonly log?: LogReading;
}

/**
 * What `prepare` says of a folder. A folder needs no manifest, and may hold another tool's.
 * @throws InputError if a later release prepared it.
 */
export async function readManifest(dir: string): Promise<Manifest> {
  const path = join(dir, MANIFEST_FILE);
  if (!existsSync(path)) return { ranked: false };
  const [record] = await Array.fromAsync(readRecords(path)).catch(() => []);
  const fields = Object.fromEntries(fieldsOf(record?.value ?? {}, path));
  if (fields.format === MANIFEST_FORMAT) isOutdated("data", fields, path);
  const { data: log } = logReadingSchema.safeParse(fields);
  return { ranked: fields.ranked === true, ...(log && { log }) };
}
