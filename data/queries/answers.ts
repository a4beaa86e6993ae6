/** The gold answers in a table, and files of questions that no qrels judge. */
import { InputError } from "../../base/errors.ts";
import { answersIn } from "../../ranking/gold_answers.ts";
import { bySplitName } from "../divide.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { SPLITS, type Splits } from "../splits.ts";
import { Summary } from "../summary.ts";
import { filled } from "../tables/cells.ts";
import type { Column, Columns } from "../tables/columns.ts";
import type { Row } from "../tables/row.ts";
import { RowCount } from "../tables/row_count.ts";
import { describeColumns, openTable, type Table } from "../tables/table.ts";
import { Listing } from "./listing.ts";
import { type Query, QUERY_IDS } from "./query.ts";

/** How a data frame writes a list into CSV, and each text in it. */
export const LIST = /^\[(['"]).*['"]\]$/s;
const QUOTED = /(['"])((?:\\.|(?!\1)[^\\])*)\1/gs;
const ESCAPE = /\\(?:u([\da-f]{4})|x([\da-f]{2})|([nrt])|(.))/gis;

export function answersColumn({ answer }: PrepareSettings): Column {
  const names = ["answers", "goldenanswers", "answer", "answerstext"];
  return answer === "none" ? { names: [] } : { names, flag: "--answer", given: answer };
}

export function answersOf({ cells, record }: Row, { header, index }: Table<"answers">): string[] {
  if (index.answers < 0) return [];
  const cell = filled(cells[index.answers]);
  // A list in a record makes no cell.
  if (record && !cell) {
    const keys = header[index.answers].split(".");
    const inner = (value: unknown, key: string): unknown[] =>
      [value].flat(Infinity).map((one) => Object(one)[key]);
    return answersIn({ answers: keys.reduce<unknown>(inner, record) });
  }
  if (!LIST.test(cell)) return cell === "[]" ? [] : answersIn({ answers: cell });
  return answersIn({ answers: [...cell.matchAll(QUOTED)].map(([, , text]) => unescaped(text)) });
}

function unescaped(text: string): string {
  return text.replace(
    ESCAPE,
    (_, long, short, space, other) => space ? " " : other ?? String.fromCharCode(parseInt(long ?? short, 16)),
  );
}

/** Whether `file` is a table with a column of answers. One that the user names must be there. */
export async function holdsAnswers(
  file: SourceFile | undefined,
  settings: PrepareSettings,
): Promise<boolean> {
  if (file === undefined) return false;
  try {
    const answers = { ...answersColumn(settings), required: true };
    await using _ = await openTable(file, { answers }, { settings, summary: new Summary() });
    return true;
  } catch (error) {
    if (error instanceof InputError && settings.answer === undefined) return false;
    throw error;
  }
}

/** Questions without labels. A run names them by id; otherwise they need none. */
export async function readUnjudged(
  files: readonly SourceFile[],
  needsIds: boolean,
  context: ImportContext,
): Promise<Splits<Query[]>> {
  const { settings, summary } = context;
  const columns: Columns<"id" | "query" | "answers"> = {
    id: { names: [...QUERY_IDS, "id"], position: settings.query ? undefined : 1, required: needsIds },
    query: {
      names: ["question", "query", "text", "title"],
      flag: "--query",
      given: settings.query,
      position: 2,
      required: true,
    },
    answers: { ...answersColumn(settings), required: !settings.unlabelled },
  };
  const listing = new Listing(settings.poolSize, summary);
  for (const split of SPLITS.toReversed()) {
    for (const file of bySplitName(files)[split]) {
      await using table = await openTable(file, columns, context);
      const count = new RowCount(file.path, summary);
      for await (const rows of table.batches) {
        for (const row of rows.filter((row) => count.admits(row))) {
          const [written, query] = [table.index.id, table.index.query].map((at) => filled(row.cells[at]));
          const id = written && count.id(written, row.place);
          if (id === undefined) continue;
          listing.add({ id, query, answers: answersOf(row, table), passages: [] }, split, row.place);
        }
      }
      count.finish(`questions ${describeColumns(table)}`);
    }
  }
  return listing.finish().published;
}
