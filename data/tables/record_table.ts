/** Tables that are a list of records: JSON and Parquet. */
import { InputError } from "../../base/errors.ts";
import { prepend } from "../../base/text_bytes.ts";
import type { JsonRecord } from "../records.ts";
import { requireColumns } from "./columns.ts";
import { aliasesOf, choicesIn, type Field, fieldsIn, nameOf, valueAt } from "./nested.ts";
import type { ParquetFile } from "./parquet.ts";
import type { OpenTable, Row, TableRequest } from "./row.ts";

/** The columns of JSON are the keys of its first records. */
const RECORDS_SEARCHED = 10_000;

export async function openJsonTable(
  records: AsyncGenerator<JsonRecord[]>,
  request: TableRequest,
): Promise<OpenTable> {
  let first = await records.next();
  while (!first.done && first.value.length === 0) first = await records.next();
  if (first.done) throw new InputError(`${request.path}: there are no records. Export it again.`);
  const head = first.value;
  const fields = fieldsIn(head.slice(0, RECORDS_SEARCHED).map(({ value }) => value));
  return openRecords(fields, () => prepend(head, records), request);
}

export function openParquetTable(
  parquet: ParquetFile,
  request: TableRequest,
): OpenTable {
  const read = (used: readonly Field[]): AsyncIterable<JsonRecord[]> =>
    parquet.records(
      parquet.columns.filter((name) => request.keepRecords || used.some(({ path }) => path[0] === name)),
    );
  return openRecords(parquet.fields, read, request);
}

function openRecords(
  own: readonly Field[],
  read: (used: readonly Field[]) => AsyncIterable<JsonRecord[]>,
  { path, columns, alsoRead, partition = {} }: TableRequest,
): OpenTable {
  const added = Object.keys(partition).filter((name) => !own.map(nameOf).includes(name));
  const header = [...own.map(nameOf), ...added];
  const aliases = own.map(aliasesOf);
  const indices = requireColumns(header, columns, path, aliases);
  const used = [...new Set([...indices, ...alsoRead?.(header) ?? []])].filter((index) => index in own);
  const listed = own[indices[columns.findIndex(({ makesRows }) => makesRows)]];

  const toRows = ({ value, place }: JsonRecord): Row[] =>
    (listed ? choicesIn(value, listed.path) : [[]]).map((choice) => {
      const cells = new Array<string>(own.length);
      for (const index of used) cells[index] = toCell(valueAt(value, own[index].path, choice));
      for (const name of added) cells.push(partition[name]);
      return { cells, place, overflows: false, record: value as object };
    });
  async function* batches(): AsyncGenerator<Row[]> {
    for await (const records of read(used.map((index) => own[index]))) yield records.flatMap(toRows);
  }
  return { header, aliases, indices, batches: batches() };
}

/** A whole number past a double's exact range gets an exponent, which shows that digits may be missing. */
function toCell(value: unknown): string {
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) return (value as number).toExponential();
  return typeof value === "object" || value === undefined ? "" : String(value);
}
