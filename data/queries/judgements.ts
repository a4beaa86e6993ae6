/** Qrels and runs, which name queries and passages by their ids. */
import { InputError } from "../../base/errors.ts";
import { copyOf, quote, readLines } from "../../base/text.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import { headOf, type SourceFile } from "../sources.ts";
import { tidyId } from "../tables/ids.ts";
import { RowCount } from "../tables/row_count.ts";
import { describeColumns, openTable } from "../tables/table.ts";
import { inRunOrder, isBlankOrComment, parseRunRow, type RunRow } from "../trec.ts";
import { LABELS, type Labels } from "./labels.ts";
import { checkLimit, QUERY_IDS, retrievalDepth } from "./query.ts";

export const PASSAGE_IDS = ["corpusid", "docid", "documentid", "passageid", "pid", "docno"];

const QRELS_COLUMNS = {
  query: { names: [...QUERY_IDS, "query", "topic"], position: 1, required: true },
  passage: { names: [...PASSAGE_IDS, "doc", "document", "passage"], position: 2, required: true },
  label: { names: LABELS, position: 3, required: true },
};

/** `QUERY ITERATION PASSAGE GRADE` */
const TREC_QRELS = /^\s*(\S+)\s+(?:Q0|\d+(?:\.\d+)?)\s+(\S+)\s+(\S+)\s*$/i;

/** The positive grades of each judged query, by the id of their passage. */
export async function readQrels(
  file: SourceFile,
  labels: Labels,
  context: ImportContext,
): Promise<Map<string, Map<string, number>>> {
  const { settings, summary } = context;
  const judged = new Map<string, Map<string, number>>();
  const count = new RowCount(file.path, summary);
  const add = (cells: readonly string[], place: string): void => {
    const query = count.id(cells[0], place);
    const passage = query && count.id(cells[1], place);
    if (!query || !passage) return;
    const grade = labels.gradeOf(cells[2], place);
    if (grade === undefined) return summary.skip("rows without a label", place);
    if (Number.isNaN(grade)) return count.fault("a label that cannot be read", place, cells[2]);
    const grades = judged.get(query) ?? new Map<string, number>();
    checkLimit("queries", judged.set(copyOf(query), grades).size, place);
    checkLimit("labels", count.rows, place);
    if (grades.has(passage)) {
      summary.skip("further labels of one passage for one query, but the highest", place);
    }
    if (grade > (grades.get(passage) ?? 0)) grades.set(copyOf(passage), grade);
  };
  if ((await firstLines(file)).some((line) => TREC_QRELS.test(line) && /\d\s*$/.test(line))) {
    for await (const { text, place } of linesOf(file, count, settings)) {
      const fields = TREC_QRELS.exec(text);
      if (fields) add(fields.slice(1), place);
      else count.fault("other fields than those of qrels", place, text);
    }
    count.finish("TREC qrels");
    return judged;
  }
  const chosen = { ...QRELS_COLUMNS.label, flag: "--label", given: settings.label };
  await using table = await openTable(file, { ...QRELS_COLUMNS, label: chosen }, context);
  const { query, passage, label } = table.index;
  for await (const rows of table.batches) {
    for (const row of rows) {
      if (count.admits(row)) add([query, passage, label].map((at) => row.cells[at]), row.place);
    }
  }
  count.finish(`BEIR qrels ${describeColumns(table)}`);
  return judged;
}

export async function isRun(file: SourceFile): Promise<boolean> {
  return (await firstLines(file)).some((line) => /^\s*\S+\s+Q?0\s/i.test(line) && parseRunRow(line));
}

/** The passages of each query that its pool may need. No more than twice as many are held. */
export async function readRuns(
  files: readonly SourceFile[],
  { settings, summary }: ImportContext,
): Promise<Map<string, string[]>> {
  const found = new Map<string, { file: SourceFile; rows: RunRow[] }>();
  const depth = retrievalDepth(settings);
  const best = (rows: RunRow[]): RunRow[] => rows.sort(inRunOrder).slice(0, depth);
  for (const file of files) {
    const count = new RowCount(file.path, summary);
    for await (const { text, place } of linesOf(file, count, settings)) {
      const row = parseRunRow(copyOf(text));
      if (row === undefined) count.fault("other fields than a run's", place, text);
      const name = row && count.id(row.name, place);
      if (!row || !name) continue;
      const query = tidyId(row.query);
      const list = found.get(query) ?? { file, rows: [] };
      if (list.file !== file) {
        throw new InputError(
          `${place}: the query ${quote(query)} is in ${list.file.path} too. Name the run to read with --run.`,
        );
      }
      checkLimit("queries", found.set(query, list).size, place);
      const again = list.rows.findIndex((other) => other.name === name);
      if (again >= 0) summary.skip("passages that a run repeats for one query", place);
      if (again < 0) list.rows.push({ ...row, name });
      else if (inRunOrder(row, list.rows[again]) < 0) list.rows[again] = { ...row, name };
      if (list.rows.length === 2 * depth) list.rows = best(list.rows);
    }
    count.finish("a TREC run");
  }
  return new Map([...found].map(([query, { rows }]) => [query, best(rows).map(({ name }) => name)]));
}

/** Enough to see past a title. */
async function firstLines(file: SourceFile): Promise<string[]> {
  return (await headOf(file)).split("\n").filter((line) => !isBlankOrComment(line)).slice(0, 3);
}

async function* linesOf(
  { path, open }: SourceFile,
  count: RowCount,
  { encoding }: PrepareSettings,
): AsyncGenerator<{ text: string; place: string }> {
  for await (const { text, number } of readLines(path, { encoding, open })) {
    if (isBlankOrComment(text)) continue;
    count.rows++;
    yield { text, place: `${path} line ${number}` };
  }
}
