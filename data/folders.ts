/** Which files of a folder belong to a source. */
import { existsSync } from "node:fs";
import { readdir, realpath, stat } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";

const MAX_FILES = 100_000;

/** A folder such as `year=2024`, or one of `2024/01/31`. */
const PARTITION = /^[^=]+=|^[\d-]+$/;

/** What tells the parts of one table apart in their names: numbers, random ids and months. */
const PART_MARKS =
  /^(part|data)[-_].*|[\da-f]{8}[\da-f-]*|\d+|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*/g;

/** These keep the files of deleted and rewritten rows, and only their own records say which files count. */
const TABLE_FORMATS: readonly [name: string, mark: RegExp][] = [
  ["a Delta Lake", /(^|[\\/])_delta_log([\\/]|$)/],
  ["an Apache Hudi", /(^|[\\/])\.hoodie([\\/]|$)/],
  ["an Apache Iceberg", /(^|[\\/])metadata[\\/][^\\/]*\.metadata\.json$/],
];

export function isData(name: string): boolean {
  return /\.(csv|tsv|dat|data|inter|jsonl?|ndjson|parquet|pq|xlsx)(\.gz)?$/i.test(name);
}

export function isHidden(name: string): boolean {
  return /(^|\/)(\.[^./]|_|~\$|lost\+found$)/.test(name);
}

/** What the names of all parts of one table have in common. */
export function stemOf(path: string): string {
  return basename(path).toLowerCase().replace(/\..*/, "").replace(PART_MARKS, "").replace(/[^\p{L}]/gu, "");
}

/** Refuses the `source` if a `path` within it shows that it is a versioned table. */
export function refuseVersionedTable(source: string, path: string): void {
  const [name] = TABLE_FORMATS.find(([, mark]) => mark.test(path)) ?? [];
  if (name === undefined) return;
  throw new InputError(
    `${source}: this is ${name} table, whose files also hold rows that were deleted or rewritten. ` +
      "Export its current rows as Parquet or CSV, and give that.",
  );
}

/**
 * The `files` of `root` at any depth. A subfolder that stands beside tables, and is no partition, may hold anything:
 * only its numbered parts of those tables count, and its other tables are `leftOut`.
 */
export async function listFolder(root: string): Promise<{ files: string[]; leftOut: string[] }> {
  for (let folder = resolve(root); PARTITION.test(basename(folder));) {
    folder = dirname(folder);
    for (const name of await readdir(folder).catch(() => [])) refuseVersionedTable(root, name);
  }
  const [files, aside, unread]: string[][] = [[], [], []];
  const visited = new Set<string>();
  async function visit(folder: string, into: string[], isInPartition: boolean): Promise<void> {
    const real = await realpath(folder);
    if (visited.has(real)) return;
    visited.add(real);
    const entries = await entriesOf(folder);
    for (const { name } of entries) refuseVersionedTable(root, join(basename(folder), name));
    const visible = entries.filter(({ name }) => !isHidden(name));
    const own = visible.filter(({ isFolder }) => !isFolder).map(({ path }) => path);
    if (files.length + aside.length + own.length > MAX_FILES) {
      throw new InputError(
        `${root}: there are over ${MAX_FILES} files. Name the file or the folder to read.`,
      );
    }
    for (const path of own) into.push(path);
    for (const { name, path } of visible.filter(({ isFolder, path }) => isFolder && !isPrepared(path))) {
      const isPartition = isInPartition || PARTITION.test(name);
      if (isPartition || !own.some(isData)) await visit(path, into, isPartition);
      else await visit(path, aside, false).catch(() => unread.push(path));
    }
  }
  await visit(root, files, false);
  const stems = new Set(files.filter(isData).map(stemOf));
  const isPart = (path: string): boolean => /\d/.test(basename(path)) && stems.has(stemOf(path));
  const tables = aside.filter(isData);
  return {
    files: [...files, ...tables.filter(isPart)],
    leftOut: [...tables.filter((path) => !isPart(path)), ...unread],
  };
}

/** Sorted by name. A link to a folder is a folder. */
export async function entriesOf(
  folder: string,
): Promise<{ name: string; path: string; isFolder: boolean }[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch((error) => {
    throw new InputError(`${folder}: the folder cannot be read (${messageOf(error)}).`);
  });
  return Promise.all(
    entries.sort((a, b) => a.name < b.name ? -1 : 1).map(async (entry) => {
      const path = join(folder, entry.name);
      const target = entry.isSymbolicLink() ? await stat(path).catch(() => entry) : entry;
      return { name: entry.name, path, isFolder: target.isDirectory() };
    }),
  );
}

/** Whether `prepare` wrote the folder. */
function isPrepared(folder: string): boolean {
  return ["manifest.json", "train.jsonl", "validation.jsonl"].every((name) => existsSync(join(folder, name)));
}
