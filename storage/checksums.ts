import { existsSync } from "node:fs";
import { join, sep } from "node:path";
import { filesIn } from "../base/files.ts";
import { checksumOfFile } from "../runtime/checksum.ts";

/** The checksum of each file of a folder, by its path within it. */
export type Checksums = Readonly<Record<string, string>>;

export async function checksumsOf(dir: string, except: readonly string[] = []): Promise<Checksums> {
  const checksums: Record<string, string> = {};
  for (const file of (await filesIn(dir)).filter((file) => !except.includes(file))) {
    checksums[file.replaceAll(sep, "/")] = await checksumOfFile(join(dir, file));
  }
  return checksums;
}

/** What is wrong with the first file that is not as it was, if there is one. */
export async function findDamage(dir: string, checksums: Checksums): Promise<string | undefined> {
  for (const [file, checksum] of Object.entries(checksums)) {
    const path = join(dir, file);
    if (!existsSync(path)) return `${file} is missing`;
    if (await checksumOfFile(path) !== checksum) return `${file} does not match its checksum`;
  }
}
