import { InputError } from "../../base/errors.ts";
import { streamText, type TextOptions } from "../../base/text.ts";
import { prepend } from "../../base/text_bytes.ts";
import { isObject, type JsonRecord, looksLikeJson, splitRecords } from "../records.ts";
import { type Column, type Columns, foldName, requireColumns } from "./columns.ts";
import { RowSplitter } from "./delimited.ts";
import { findLayout, type Layout, MAX_LINES_ABOVE } from "./layout.ts";
import { openParquet } from "./parquet.ts";

export interface TableOptions extends TextOptions {
  /** Found by looking, by default. */
  readonly separator?: string;
  /** Whether a row's `record` has every column of a Parquet file, and not only the wanted ones. */
  readonly keepRecords?: boolean;
}

export interface Row {
  readonly cells: readonly string[];
  readonly place: string;
  /** Whether it has more cells than the header, so that none can be trusted. */
  readonly overflows: boolean;
  /** For JSON and Parquet, where only the wanted columns are among the cells. */
  readonly record?: object;
}

export interface Table<Role extends string> {
  readonly header: readonly string[];
  /** The index of each role in `header` and in a row's cells, or -1. */
  readonly index: Readonly<Record<Role, number>>;
  /** The rows that are not blank, some at a time. */
  readonly batches: AsyncIterable<Row[]>;
}

type OpenTable = Omit<Table<never>, "index"> & { readonly indices: readonly number[] };

/** The most text that is searched for the header. */
const MAX_HEAD_LENGTH = 2 ** 20;

/** Opens delimited text, JSON, JSON Lines or Parquet, going by the content, and finds the wanted columns in it. */
export async function openTable<Role extends string>(
  path: string,
  wanted: Columns<Role>,
  options: TableOptions = {},
): Promise<Table<Role> & AsyncDisposable> {
  const text = streamText(path, options);
  const close = async (): Promise<void> => void await text.return(undefined);
  try {
    const columns = Object.values<Column>(wanted);
    const { header, indices, batches } = await openParquetTable(path, columns, options) ??
      await openTextTable(text, path, columns, options.separator);
    const index = Object.fromEntries(Object.keys(wanted).map((role, at) => [role, indices[at]]));
    return { header, index: index as Record<Role, number>, batches, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function openParquetTable(
  path: string,
  columns: readonly Column[],
  { keepRecords }: TableOptions,
): Promise<OpenTable | undefined> {
  const parquet = await openParquet(path);
  if (parquet === undefined) return undefined;
  const header = parquet.columns;
  const indices = requireColumns(header, columns, path);
  const records = parquet.records(header.filter((_, index) => keepRecords || indices.includes(index)));
  return { header, indices, batches: recordRows(records, header.map((name) => [name]), indices) };
}

async function openTextTable(
  text: AsyncGenerator<string>,
  path: string,
  columns: readonly Column[],
  separator: string | undefined,
): Promise<OpenTable> {
  let head = "";
  while (head.length < MAX_HEAD_LENGTH) {
    const next = await text.next();
    if (next.done) break;
    head += next.value;
  }
  if (looksLikeJson(head)) {
    return openJsonTable(splitRecords(prepend(head, text), path), path, columns);
  }
  const lines = head.slice(0, MAX_HEAD_LENGTH).split("\n", MAX_LINES_ABOVE + 1);
  const layout = findLayout(lines, columns, path, separator);
  const above = lines.slice(0, layout.linesAbove).join("\n").length + Math.sign(layout.linesAbove);
  return { ...layout, batches: delimitedRows(prepend(head.slice(above), text), layout, path) };
}

async function* delimitedRows(
  text: AsyncIterable<string>,
  layout: Layout,
  path: string,
): AsyncGenerator<Row[]> {
  const splitter = new RowSplitter(layout.separator, path, layout.linesAbove + 1);
  const width = layout.header.findLastIndex(Boolean) + 1;
  const isFilled = (cell: string): boolean => cell.trim() !== "";
  const split = (chunk: string, isLast: boolean): Row[] =>
    splitter.push(chunk, isLast).filter(({ cells }) => cells.some(isFilled)).map(({ cells, line }) => ({
      cells,
      place: `${path} line ${line}`,
      overflows: cells.length > width && cells.slice(width).some(isFilled),
    }));
  for await (const chunk of text) yield split(chunk, false);
  yield split("", true);
}

/** The columns of JSON are the keys of its first records, and those one level down, as in `user.id`. */
async function openJsonTable(
  records: AsyncGenerator<JsonRecord[]>,
  path: string,
  columns: readonly Column[],
): Promise<OpenTable> {
  let first = await records.next();
  while (!first.done && first.value.length === 0) first = await records.next();
  if (first.done) throw new InputError(`${path}: there are no records. Export it again.`);
  const keys = new Map<string, string[]>();
  for (const { value } of first.value.slice(0, 10_000)) {
    for (const [key, field] of Object.entries(value as object)) {
      if (isObject(field)) Object.keys(field).forEach((inner) => keys.set(`${key}.${inner}`, [key, inner]));
      else if (field !== null) keys.set(key, [key]);
    }
  }
  const header = [...keys.keys()];
  const indices = requireColumns(header, columns, path);
  return { header, indices, batches: recordRows(prepend(first.value, records), [...keys.values()], indices) };
}

async function* recordRows(
  batches: AsyncIterable<JsonRecord[]>,
  keys: readonly (readonly string[])[],
  indices: readonly number[],
): AsyncGenerator<Row[]> {
  const used = indices.filter((index) => index >= 0);
  for await (const records of batches) {
    yield records.map(({ value, place }) => {
      const cells = new Array<string>(keys.length);
      for (const index of used) cells[index] = toCell(keys[index].reduce(fieldOf, value));
      return { cells, place, overflows: false, record: value as object };
    });
  }
}

function fieldOf(value: unknown, key: string): unknown {
  if (!isObject(value)) return undefined;
  if (Object.hasOwn(value, key)) return value[key];
  return Object.entries(value).find(([other]) => foldName(other) === foldName(key))?.[1];
}

function toCell(value: unknown): string {
  if (value instanceof Date) return String(value.getTime() / 1000);
  if (value instanceof Uint8Array) return new TextDecoder().decode(value);
  return typeof value === "object" || value === undefined ? "" : String(value);
}
