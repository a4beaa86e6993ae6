import { streamText } from "../../base/text.ts";
import { prepend } from "../../base/text_bytes.ts";
import { looksLikeJson, splitRecords } from "../records.ts";
import { type Column, type Columns, foldName, namedLike } from "./columns.ts";
import { openDelimited, openSheets } from "./grid_table.ts";
import { openParquet } from "./parquet.ts";
import { openJsonTable, openParquetTable } from "./record_table.ts";
import type { OpenTable, Row, TableOptions } from "./row.ts";
import { readWorkbook } from "./workbook.ts";

export interface Table<Role extends string> {
  readonly header: readonly string[];
  /** The index of each role in `header` and in a row's cells, or -1. */
  readonly index: Readonly<Record<Role, number>>;
  /** For each role that was guessed, the unused columns that have one of its usual names too. */
  readonly rivals: Readonly<Record<Role, readonly number[]>>;
  /** The rows that are not blank, some at a time. */
  readonly batches: AsyncIterable<Row[]>;
}

/** The most text that is searched for the header. */
const MAX_HEAD_LENGTH = 2 ** 20;

/** Opens delimited text, JSON, Parquet or a workbook, going by the content, and finds the wanted columns in it. */
export async function openTable<Role extends string>(
  path: string,
  wanted: Columns<Role>,
  options: TableOptions = {},
): Promise<Table<Role> & AsyncDisposable> {
  const text = streamText(path, options);
  const close = async (): Promise<void> => void await text.return(undefined);
  try {
    const columns = Object.values<Column>(wanted);
    const { header, aliases = [], indices, batches } = await openAnyFormat(text, path, columns, options);
    const rivals = columns.map((column) =>
      column.given === undefined
        ? namedLike(column, header.map(foldName), aliases).filter((index) => !indices.includes(index))
        : []
    );
    const byRole = <T>(values: readonly T[]): Record<Role, T> =>
      Object.fromEntries(Object.keys(wanted).map((role, at) => [role, values[at]])) as Record<Role, T>;
    return { header, index: byRole(indices), rivals: byRole(rivals), batches, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function openAnyFormat(
  text: AsyncGenerator<string>,
  path: string,
  columns: readonly Column[],
  options: TableOptions,
): Promise<OpenTable> {
  const parquet = await openParquet(path);
  if (parquet) return openParquetTable(parquet, path, columns, options);
  const sheets = await readWorkbook(path, options);
  if (sheets) return openSheets(sheets, path, columns, options);
  let head = "";
  while (head.length < MAX_HEAD_LENGTH) {
    const next = await text.next();
    if (next.done) break;
    head += next.value;
  }
  return looksLikeJson(head)
    ? openJsonTable(splitRecords(prepend(head, text), path), path, columns, options)
    : openDelimited(head, text, path, columns, options);
}

/** At least `count` of the first rows, if there are as many, and then all rows from the start. */
export async function peek(
  batches: AsyncIterable<Row[]>,
  count: number,
): Promise<{ sample: Row[]; batches: AsyncIterable<Row[]> }> {
  const rest = batches[Symbol.asyncIterator]();
  let sample: Row[] = [];
  while (sample.length < count) {
    const next = await rest.next();
    if (next.done) break;
    sample = sample.concat(next.value);
  }
  return { sample: sample.slice(0, count), batches: prepend(sample, { [Symbol.asyncIterator]: () => rest }) };
}
