import { Buffer, isAscii } from "node:buffer";
import { stat } from "node:fs/promises";
import { basename, dirname, relative, sep } from "node:path";
import { crc32 } from "node:zlib";
import { type Entry, openPromise, type ZipFile } from "yauzl";
import { InputError, messageOf } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { readBytes } from "../base/text_bytes.ts";
import { entriesOf, isHidden, listFolder, refuseVersionedTable } from "./folders.ts";
import { listNames } from "./tables/columns.ts";
import type { Quoting } from "./tables/delimited.ts";
import { hasSignature } from "./tables/parquet.ts";
import { WORKBOOK_PART, ZIP_SIGNATURE } from "./tables/workbook.ts";
// @ts-types="@types/yauzl"

/** How a named data set writes one of its files. The user's flags come first. */
export interface PublishedFormat {
  readonly encoding?: string;
  readonly quoting?: Quoting;
}

/** A file on disk or in a zip archive. */
export interface SourceFile extends PublishedFormat {
  readonly path: string;
  /** Its own name in lower case, without `.gz`. */
  readonly name: string;
  /** Its bytes, if it is in an archive. */
  readonly open?: () => AsyncIterable<Uint8Array>;
  /** The columns that its folders give, as in `year=2024/`. */
  readonly partition?: Readonly<Record<string, string>>;
}

/** What the user named: one file, or the files of a folder or a zip archive. */
export interface Source {
  readonly path: string;
  readonly files: readonly SourceFile[];
  readonly isSingleFile: boolean;
  /** The paths of tables in subfolders that are not taken as part of it. */
  readonly leftOut?: readonly string[];
}

const MAX_FILES = 10_000;

export async function openSource(path: string): Promise<Source> {
  const info = await stat(path).catch(() => {
    throw new InputError(`${path}: there is no such file or folder. Check the path.`);
  });
  const folder = info.isDirectory() ? await listFolder(path) : undefined;
  const files = folder?.files.map(fileAt) ?? (await hasSignature(path, ZIP_SIGNATURE) && await listZip(path));
  if (!files) return { path, isSingleFile: true, files: [fileAt(path)] };
  const placed = files.map((file) => ({ ...file, partition: partitionOf(relative(path, file.path)) }));
  placed.sort((a, b) => a.path < b.path ? -1 : 1);
  return { path, isSingleFile: false, files: placed, leftOut: folder?.leftOut };
}

/** The files of the folder that `path` is in, without those of its subfolders. */
export async function filesBeside(path: string): Promise<Source> {
  const entries = (await entriesOf(dirname(path))).filter(({ name, isFolder }) =>
    !isFolder && !isHidden(name)
  );
  return { path: dirname(path), isSingleFile: false, files: entries.map(({ path }) => fileAt(path)) };
}

function partitionOf(path: string): Record<string, string> {
  const pairs = dirname(path).split(sep).filter((name) => name.includes("=")).flatMap((name) => [
    ...new URLSearchParams(name.replaceAll("+", "%2B").replace("__HIVE_DEFAULT_PARTITION__", "")),
  ]);
  return Object.fromEntries(pairs);
}

export function fileAt(path: string): SourceFile {
  return { path, name: basename(path).toLowerCase().replace(/\.gz$/, "") };
}

/** The file with the first of `names` that any has. Two of one name are refused. */
export function findFile(files: readonly SourceFile[], names: readonly string[]): SourceFile | undefined {
  const found = names.map((name) => files.filter((file) => file.name === name)).find((named) =>
    named.length > 0
  );
  if (found === undefined || found.length === 1) return found?.[0];
  throw new InputError(
    `There are several such files: ${listNames(found.map(({ path }) => path))}. Name the one to read.`,
  );
}

/** An error for a source that lacks the `wanted` files. */
export function lacking(source: Source, wanted: string): InputError {
  const holds = source.files.length === 0 ? "nothing" : listNames(source.files.map(({ name }) => name));
  return new InputError(`${source.path}: expected ${wanted}, but it holds ${holds}. Name the file to read.`);
}

/** Refuses a pipe, for a reader that opens its source more than once. */
export async function requireRereadable(path: string): Promise<void> {
  const info = await stat(path);
  if (info.isFile() || info.isDirectory()) return;
  throw new InputError(`${path}: this is read more than once, so it cannot be a pipe. Save it as a file.`);
}

/** Whether the file has no byte-order mark, and its first bytes beyond ASCII are valid UTF-8. A pipe is left unread. */
export async function looksLikeUtf8({ path, open }: SourceFile): Promise<boolean> {
  if (!open && !await stat(path).then((info) => info.isFile(), () => false)) return false;
  for await (const bytes of readBytes(path, open)) {
    if (isAscii(bytes)) continue;
    const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes, { stream: true });
    return !/^\ufeff|\ufffd/.test(text) && /[^\0-\x7f]/.test(text);
  }
  return false;
}

const HEAD_BYTES = 2 ** 16;

/** The start of a file, with `?` for what is not ASCII. It shows the form, whatever the encoding turns out to be. */
export async function headOf({ path, open }: SourceFile): Promise<string> {
  let head: Uint8Array = new Uint8Array();
  for await (const bytes of readBytes(path, open)) {
    if ((head = Buffer.concat([head, bytes])).length >= HEAD_BYTES) break;
  }
  const text = new TextDecoder("latin1").decode(head.subarray(0, HEAD_BYTES).filter((byte) => byte > 0));
  return text.replace(/^[^\0-\x7f]+/, "").replace(/[^\0-\x7f]/g, "?").replace(/\r\n?/g, "\n");
}

/** Nothing for a workbook, which is one table. */
async function listZip(path: string): Promise<SourceFile[] | undefined> {
  const files: SourceFile[] = [];
  let isDocument = false;
  try {
    for await (const entry of (await openPromise(path)).eachEntry()) {
      const { fileName } = entry;
      if (fileName === WORKBOOK_PART) return undefined;
      refuseVersionedTable(path, fileName);
      isDocument ||= fileName === "[Content_Types].xml" || fileName === "mimetype";
      if (files.length === MAX_FILES) {
        throw new InputError(`${path}: over ${MAX_FILES} files. Unpack those you need.`);
      }
      if (fileName.endsWith("/") || isHidden(fileName)) continue;
      files.push({ ...fileAt(`${path}/${printable(fileName)}`), open: () => unzip(path, entry) });
    }
  } catch (error) {
    throw damaged(path, error);
  }
  if (!isDocument) return files;
  throw new InputError(`${path}: this is an office document, but no .xlsx workbook. Save the sheet as CSV.`);
}

/** Streams one member. Nothing is unpacked to disk, so its name cannot lead anywhere. */
async function* unzip(path: string, entry: Entry): AsyncGenerator<Uint8Array> {
  let zip: ZipFile | undefined;
  try {
    zip = await openPromise(path, { autoClose: false });
    let checksum = 0;
    for await (const bytes of await zip.openReadStreamPromise(entry)) {
      checksum = crc32(bytes, checksum);
      yield bytes;
    }
    if (checksum !== entry.crc32) throw new Error(`wrong checksum of ${entry.fileName}`);
  } catch (error) {
    throw damaged(path, error);
  } finally {
    zip?.close();
  }
}

function damaged(path: string, error: unknown): InputError {
  if (error instanceof InputError) return error;
  const cause = printable(messageOf(error));
  return new InputError(
    `${path}: the zip archive cannot be read (${cause}). Fetch it again, or unpack it yourself.`,
  );
}
