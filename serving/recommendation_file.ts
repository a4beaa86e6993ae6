/** Recommendations as a table with the columns user, rank, item and score. */
import { extname } from "node:path";
import { ByteWriter, ParquetWriter } from "hyparquet-writer";
import { csvText } from "../base/csv.ts";
import { InputError } from "../base/errors.ts";
import type { Recommended } from "./recommend.ts";

/** The rows of a piece of a file, which in Parquet is a row group. */
const GROUP_ROWS = 100_000;

interface Row {
  readonly user: string;
  readonly rank: number;
  readonly item: string;
  readonly score: number;
}

type Encode = (users: AsyncIterable<Recommended>) => AsyncIterable<string | Uint8Array>;

const TEXT = { type: "BYTE_ARRAY", converted_type: "UTF8" } as const;
const COLUMNS = { user: TEXT, rank: { type: "INT32" }, item: TEXT, score: { type: "FLOAT" } } as const;

/** What makes the contents of `path`, by its extension. @throws InputError for any but two. */
export function encoderFor(path: string): Encode {
  const encode = { ".csv": toCsv, ".parquet": toParquet }[extname(path).toLowerCase()];
  if (encode) return encode;
  throw new InputError(`--out ${path} must end in .csv or .parquet.`);
}

async function* toCsv(users: AsyncIterable<Recommended>): AsyncGenerator<string> {
  yield `${Object.keys(COLUMNS)}\n`;
  for await (const rows of rowGroups(users)) {
    yield rows.map(({ user, rank, item, score }) =>
      `${csvText(user)},${rank},${csvText(item)},${score.toFixed(6)}\n`
    ).join("");
  }
}

async function* toParquet(users: AsyncIterable<Recommended>): AsyncGenerator<Uint8Array> {
  const names = Object.keys(COLUMNS) as (keyof Row)[];
  const writer = new ByteWriter();
  const columns = names.map((name) => ({ name, repetition_type: "REQUIRED" as const, ...COLUMNS[name] }));
  const parquet = new ParquetWriter({
    writer,
    schema: [{ name: "root", num_children: names.length }, ...columns],
  });
  for await (const rows of rowGroups(users)) {
    const columnData = names.map((name) => ({ name, data: rows.map((row) => row[name]) }));
    await parquet.write({ columnData, rowGroupSize: rows.length });
  }
  await parquet.finish();
  yield new Uint8Array(writer.getBuffer());
}

async function* rowGroups(users: AsyncIterable<Recommended>): AsyncGenerator<Row[]> {
  const rows: Row[] = [];
  for await (const { user, items, scores } of users) {
    rows.push(...items.map((item, at) => ({ user, rank: at + 1, item, score: scores[at] })));
    if (rows.length >= GROUP_ROWS) yield rows.splice(0);
  }
  if (rows.length > 0) yield rows;
}
