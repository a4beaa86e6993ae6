import { open, stat } from "node:fs/promises";
import {
  asyncBufferFromFile,
  type ColumnData,
  parquetMetadataAsync,
  type ParquetParsers,
  parquetRead,
  parquetSchema,
} from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { InputError, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { startsWith } from "../../base/text_bytes.ts";
import type { JsonRecord } from "../records.ts";
import type { Field } from "./nested.ts";
import { type Convert, converterOf, fieldsOfSchema, PARSERS, withRawDecimals } from "./parquet_types.ts";

export interface ParquetFile {
  readonly columns: readonly string[];
  /** The columns, with a field for each value within a struct. */
  readonly fields: readonly Field[];
  /** The rows, with only the `wanted` columns. One row group is in memory at a time. */
  records(wanted: readonly string[]): AsyncGenerator<JsonRecord[]>;
}

const BATCH_ROWS = 4096;

/** The file at `path` if it is Parquet, whatever it is called. */
export async function openParquet(path: string): Promise<ParquetFile | undefined> {
  if (!await hasSignature(path, "PAR1")) return undefined;
  const refuse = (error: unknown): never => {
    const cause = printable(messageOf(error));
    throw new InputError(`${path}: the Parquet file is damaged or cut short (${cause}). Export it again.`);
  };
  const file = await asyncBufferFromFile(path);
  const metadata = await parquetMetadataAsync(file).catch(refuse);
  const schema = parquetSchema(metadata);
  const converters = new Map(schema.children.map((column) => [column.element.name, converterOf(column)]));
  const raw = { ...metadata, schema: withRawDecimals(metadata.schema) };
  const reading = { file, metadata: raw, compressors, parsers: PARSERS as ParquetParsers, utf8: false };
  return {
    columns: [...converters.keys()],
    fields: fieldsOfSchema(schema),
    async *records(wanted) {
      let rowStart = 0;
      for (const group of metadata.row_groups) {
        const rowEnd = rowStart + Number(group.num_rows);
        const pages: ColumnData[] = [];
        const onChunk = (page: ColumnData): number => pages.push(page);
        await parquetRead({ ...reading, columns: [...wanted], rowStart, rowEnd, onChunk })
          .catch(refuse);
        for (let start = rowStart; start < rowEnd; start += BATCH_ROWS) {
          yield toRecords(pages, converters, [start, Math.min(start + BATCH_ROWS, rowEnd)], path);
        }
        rowStart = rowEnd;
      }
    },
  };
}

/** Whether `path` is a file on disk that begins with `signature`. A pipe is left unread. */
export async function hasSignature(path: string, signature: string): Promise<boolean> {
  try {
    if (!(await stat(path)).isFile()) return false;
    await using file = await open(path);
    const { buffer } = await file.read(new Uint8Array(signature.length), 0, signature.length, 0);
    return startsWith(buffer, signature);
  } catch {
    // The reader that comes next says why the file cannot be read.
    return false;
  }
}

function toRecords(
  pages: readonly ColumnData[],
  converters: ReadonlyMap<string, Convert>,
  [start, end]: [number, number],
  path: string,
): JsonRecord[] {
  const values = Array.from({ length: end - start }, (): Record<string, unknown> => ({}));
  for (const { columnName, columnData, rowStart, rowEnd } of pages) {
    const convert = converters.get(columnName)!;
    for (let row = Math.max(start, rowStart); row < Math.min(end, rowEnd); row++) {
      values[row - start][columnName] = convert(columnData[row - rowStart]);
    }
  }
  return values.map((value, index) => ({ value, place: `${path} row ${start + index + 1}` }));
}
