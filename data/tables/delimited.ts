/** CSV and its kin. `csv-parse` splits them; this gives each row its line, and each fault its remedy. */
import { CsvError, type Options, Parser } from "csv-parse";
import { parse } from "csv-parse/sync";
import { InputError } from "../../base/errors.ts";
import { countLineEnds } from "../../base/text.ts";

/** A quote within a quoted cell is doubled, as in RFC 4180, or follows a backslash, as in MySQL. Or quotes are text. */
export const QUOTINGS = ["double", "backslash", "none"] as const;
export type Quoting = (typeof QUOTINGS)[number];

export interface Dialect {
  readonly separator: string;
  /** By default `double`. */
  readonly quoting?: Quoting;
}

export interface Cells {
  readonly cells: string[];
  /** The line on which the row begins. */
  readonly line: number;
}

const MAX_ROW_LENGTH = 16 * 2 ** 20;
const MAX_CELLS = 100_000;

/** Together, `relax_quotes` and `trim` accept `12" single` and `a , "b"`, and refuse text after a closing quote. */
function optionsOf({ separator, quoting }: Dialect): Options {
  return {
    delimiter: separator,
    record_delimiter: "\n",
    quote: quoting === "none" ? null : '"',
    escape: quoting === "backslash" ? "\\" : '"',
    relax_quotes: true,
    trim: true,
    relax_column_count: true,
    skip_empty_lines: true,
  };
}

/** The cells of `text`, or nothing if its quotes do not make it a whole row. */
export function splitRow(text: string, dialect: Dialect): string[] | undefined {
  try {
    return parse(text, optionsOf(dialect))[0] ?? [""];
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
  }
}

/** The rows of a stream of text that begins at `firstLine`, some at a time. Empty lines are left out. */
export async function* splitRows(
  text: AsyncIterable<string>,
  dialect: Dialect,
  path: string,
  firstLine: number,
  flag = "--quotes",
): AsyncGenerator<Cells[]> {
  const rows: Cells[] = [];
  let filledLines = 0;
  const nextLine = (): number => firstLine + filledLines + parser.info.empty_lines;
  const refusal = (cause: string): InputError => new InputError(`${path} line ${nextLine()}: ${cause}`);
  const parser = new Parser({
    ...optionsOf(dialect),
    // Rows are taken here, since reading the stream would lose those just before an error, and so its line.
    on_record(cells: string[]): null {
      if (cells.length > MAX_CELLS) {
        throw refusal("the row is over the limit of 100,000 cells. Is this a table?");
      }
      rows.push({ cells, line: nextLine() });
      filledLines += cells.reduce((lines, cell) => lines + countLineEnds(cell), 1);
      return null;
    },
  });
  // Errors come through the callbacks too, but an error event without a listener would end the process.
  parser.on("error", () => {});
  const take = async (send: (done: (error?: unknown) => void) => void): Promise<Cells[]> => {
    const error = await new Promise(send);
    if (error) throw error instanceof CsvError ? refusal(explain(error, flag)) : error;
    return rows.splice(0);
  };
  let unfinished = 0;
  for await (const chunk of text) {
    const batch = await take((done) => parser.write(chunk, done));
    unfinished = batch.length > 0 ? 0 : unfinished + chunk.length;
    if (unfinished > MAX_ROW_LENGTH) {
      throw refusal(
        `the row is over the limit of 16 MiB. Close any quote that it opens, or ${asText(flag)}.`,
      );
    }
    yield batch;
  }
  yield await take((done) => parser.end(done));
}

function asText(flag: string): string {
  return `add ${flag} none if quotes are text`;
}

function explain({ code }: CsvError, flag: string): string {
  return code === "CSV_QUOTE_NOT_CLOSED"
    ? `a cell opens a quote that is never closed. Close it, or ${asText(flag)}.`
    : "a cell opens a quote, and goes on after the next one. " +
      `Double the quotes within it, ${asText(flag)}, or ${flag} backslash if they are written \\".`;
}
