/** Tables with a row for each query and passage. A record with a list of passages makes a row for each. */
import { InputError } from "../../base/errors.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { filled, parseNumber } from "../tables/cells.ts";
import { type Column, type Columns, foldName, listNames } from "../tables/columns.ts";
import type { Row } from "../tables/row.ts";
import { RowCount } from "../tables/row_count.ts";
import { describeColumns, openTable, type Table } from "../tables/table.ts";
import { answersColumn, answersOf, LIST } from "./answers.ts";
import { NEGATIVE, POSITIVE } from "./forms.ts";
import { LABELS, type Labels } from "./labels.ts";
import type { Entry } from "./listing.ts";

type Role = "query" | "passage" | "label" | "title" | "rank" | "id" | "answers";

const QUERIES = "query querytext question questiontext anchor claim sentence1 text1";
const PASSAGES = "passage passagetext document documenttext doc doctext positive pos context text content " +
  "body paragraph sentence sentence2 text2 answer response";

const NAME_THE_LABELS =
  "Name their column with --label NAME, or add --label none if every row's passage is relevant, " +
  "or --unlabelled if a query's rows are its pool.";

export function columnsOf(settings: PrepareSettings): Columns<Role> {
  const { query, passage, label, title, unlabelled } = settings;
  const column = (names: readonly string[], flag: string, given?: string): Column =>
    given === "none" ? { names: [] } : { names, flag, given };
  return {
    query: { names: QUERIES.split(" "), flag: "--query", given: query, required: true },
    passage: {
      names: PASSAGES.split(" "),
      flag: "--passage",
      given: passage,
      required: true,
      makesRows: true,
    },
    label: column(LABELS, "--label", unlabelled ? "none" : label),
    title: column(["title", "passagetitle", "documenttitle", "doctitle"], "--title", title),
    rank: { names: ["rank"] },
    id: { names: ["queryid", "qid", "questionid"] },
    answers: answersColumn(settings),
  };
}

/** Gives each row of `file` to `add`. */
export async function readTable(
  file: SourceFile,
  add: (entry: Entry, place: string) => void,
  labels: Labels,
  context: ImportContext,
): Promise<void> {
  const { settings, summary } = context;
  await using table = await openTable(file, columnsOf(settings), context);
  const { header, index } = table;
  const negatives = [...header.keys()].filter((at) => NEGATIVE.test(foldName(header[at])));
  const arePositives = POSITIVE.test(foldName(header[index.passage]));
  const isExplained = settings.label === "none" || settings.unlabelled || arePositives;
  const takesAllAsRelevant = index.label < 0 && !isExplained;
  if (takesAllAsRelevant) requireNoOtherColumn(table, file.path);
  const count = new RowCount(file.path, summary);

  const entryOf = (row: Row): Entry | void => {
    const { cells, place } = row;
    const cell = (role: Role): string => filled(cells[index[role]]);
    const text = cell("passage");
    const grade = index.label < 0 ? 1 : labels.gradeOf(cells[index.label], place);
    if (grade === undefined) return summary.skip("rows without a label", place);
    if (arePositives && LIST.test(text)) return count.fault("a list in one cell", place, text);
    if (Number.isNaN(grade)) return count.fault("a label that cannot be read", place, cell("label"));
    const rank = cell("rank") === "" ? undefined : parseNumber(cell("rank"));
    if (Number.isNaN(rank)) return count.fault("a rank that is no number", place, cell("rank"));
    const id = cell("id") && count.id(cell("id"), place);
    if (id === undefined) return;
    const others = negatives.map((at) => ({ title: "", text: filled(cells[at]), grade: 0 }));
    const passages = [{ title: cell("title"), text, grade, rank }, ...others.filter(({ text }) => text)];
    return { id, query: cell("query"), answers: answersOf(row, table), passages };
  };

  for await (const rows of table.batches) {
    for (const [at, row] of rows.entries()) {
      if (takesAllAsRelevant && row.record && row.record === rows[at - 1]?.record) {
        throw new InputError(`${row.place}: there are several passages, and no labels. ${NAME_THE_LABELS}`);
      }
      const entry = count.admits(row) && entryOf(row);
      if (entry) add(entry, row.place);
    }
  }
  const pairs = settings.unlabelled ? "unlabelled" : index.label < 0 ? "relevant" : "labelled";
  count.finish(
    `a table of ${negatives.length > 0 ? "query/pos/neg" : `${pairs} pairs`} ${describeColumns(table)}`,
  );
  if (foldName(header[index.passage]) === "answer") {
    summary.note(
      "each answer is taken as a passage; for short answers and your own passages, add --corpus FILE",
    );
  }
}

/** Taking every row as relevant would be a silent misreading if the labels only have an unusual name. */
function requireNoOtherColumn({ header, index }: Table<Role>, path: string): void {
  const used = Object.values(index).filter((at) => at !== index.answers);
  const others = header.filter((name, at) => !used.includes(at) && !/^(id|)$/.test(foldName(name)));
  if (others.length === 0) return;
  throw new InputError(
    `${path}: there is no column like "label" among ${listNames(others)}. ${NAME_THE_LABELS}`,
  );
}
