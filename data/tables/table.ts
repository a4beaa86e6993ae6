import { mapValues } from "../../base/lists.ts";
import { quote, streamText } from "../../base/text.ts";
import { prepend } from "../../base/text_bytes.ts";
import { looksLikeJson, splitRecords } from "../records.ts";
import type { ImportContext } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { type Column, type Columns, foldName, namedLike } from "./columns.ts";
import { openDelimited, openSheets } from "./grid_table.ts";
import { openParquet } from "./parquet.ts";
import { openJsonTable, openParquetTable } from "./record_table.ts";
import type { OpenTable, Row, TableRequest } from "./row.ts";
import { readWorkbook } from "./workbook.ts";

export interface Table<Role extends string> {
  readonly header: readonly string[];
  /** The index of each role in `header` and in a row's cells, or -1. */
  readonly index: Readonly<Record<Role, number>>;
  /** For each role that was guessed, the unused columns that have one of its usual names too. */
  readonly alternatives: Readonly<Record<Role, readonly number[]>>;
  /** The rows that are not blank, some at a time. */
  readonly batches: AsyncIterable<Row[]>;
}

/** The most text that is searched for the header. */
const MAX_HEAD_LENGTH = 2 ** 20;

/** Opens delimited text, JSON, Parquet or a workbook, going by the content, and finds the wanted columns in it. */
export async function openTable<Role extends string>(
  file: SourceFile,
  wanted: Columns<Role>,
  { settings: { encoding, separator, quotes }, summary }: ImportContext,
  options: Omit<TableRequest, "path" | "columns"> = {},
): Promise<Table<Role> & AsyncDisposable> {
  const columns = Object.values<Column>(wanted);
  const onGuess = (guess: string, place: string): void => summary.guess(guess, place);
  const format = { encoding: encoding ?? file.encoding, quoting: quotes ?? file.quoting, separator };
  const request = { ...file, ...format, columns, onGuess, ...options };
  const text = streamText(file.path, request);
  const close = async (): Promise<void> => void await text.return(undefined);
  try {
    const { header, aliases = [], indices, batches } = await openAnyFormat(text, request);
    const alternatives = columns.map((column) =>
      column.given === undefined
        ? namedLike(column, header.map(foldName), aliases).filter((index) => !indices.includes(index))
        : []
    );
    const byRole = <T>(values: readonly T[]): Record<Role, T> =>
      Object.fromEntries(Object.keys(wanted).map((role, at) => [role, values[at]])) as Record<Role, T>;
    const index = byRole(indices);
    return { header, index, alternatives: byRole(alternatives), batches, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function openAnyFormat(
  text: AsyncGenerator<string>,
  request: TableRequest,
): Promise<OpenTable> {
  const { path } = request;
  const parquet = await openParquet(path);
  if (parquet) return openParquetTable(parquet, request);
  const sheets = await readWorkbook(path, request);
  if (sheets) return openSheets(sheets, request);
  let head = "";
  while (head.length < MAX_HEAD_LENGTH) {
    const next = await text.next();
    if (next.done) break;
    head += next.value;
  }
  return looksLikeJson(head)
    ? openJsonTable(splitRecords(prepend(head, text), path), request)
    : openDelimited(head, text, request);
}

/** Up to `count` of the first rows as a sample, and the batches again from the start. */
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

/** The columns that serve one role, and those that could have. */
export interface ChosenColumn {
  readonly names: readonly string[];
  readonly alternatives: readonly string[];
}

export function chosenFor<Role extends string>(
  { header, index, alternatives }: Table<Role>,
  role: Role,
): ChosenColumn {
  return {
    names: index[role] < 0 ? [] : [header[index[role]]],
    alternatives: alternatives[role].map((at) => header[at]),
  };
}

/** Such as `query "Question", label "grade" rather than "score"`. */
export function describeChosen(roles: Readonly<Record<string, ChosenColumn>>): string {
  const used = Object.entries(roles).filter(([, { names }]) => names.length > 0);
  return used.map(([role, { names, alternatives }]) => {
    const others = alternatives.length === 0
      ? ""
      : ` rather than ${alternatives.slice(0, 5).map(quote).join(" or ")}`;
    return `${role} ${names.map(quote).join(" + ")}${others}`;
  }).join(", ");
}

export function describeColumns(table: Table<string>): string {
  return `(${describeChosen(mapValues(table.index, (_, role) => chosenFor(table, role)))})`;
}
