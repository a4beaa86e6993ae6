/** Sources that keep queries, passages and labels in files of their own. */
import { InputError } from "../../base/errors.ts";
import { copyOf, quote } from "../../base/text.ts";
import type { Candidate } from "../../ranking/example.ts";
import { bySplitName } from "../divide.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { mapSplits, SPLITS, type Splits } from "../splits.ts";
import { Summary } from "../summary.ts";
import { filled, tidyName } from "../tables/cells.ts";
import type { Columns } from "../tables/columns.ts";
import { requireUnrounded } from "../tables/ids.ts";
import { RowCount } from "../tables/row_count.ts";
import { describeColumns, openTable } from "../tables/table.ts";
import { answersColumn, answersOf, readUnjudged } from "./answers.ts";
import type { CollectionFiles } from "./collection_files.ts";
import { PASSAGE_IDS, readQrels, readRuns } from "./judgements.ts";
import { Labels } from "./labels.ts";
import { checkLimit, type Query, QUERY_IDS, type QuerySet } from "./query.ts";

type Texts = "queries" | "passages";

type Text = Candidate & Pick<Query, "answers">;

function columnsOf(what: Texts, settings: PrepareSettings): Columns<"id" | "title" | "text" | "answers"> {
  const { query, passage, title } = settings;
  const [ids, names, flag, given] = what === "queries"
    ? [QUERY_IDS, ["text", "query", "question", "title"], "--query", query]
    : [PASSAGE_IDS, ["text", "contents", "passage", "content", "body", "abstract"], "--passage", passage];
  return {
    id: { names: [...ids, "id"], position: 1, required: true },
    text: { names, flag, given, position: 2, required: true },
    title: what === "queries" || title === "none"
      ? { names: [] }
      : { names: ["title"], flag: "--title", given: title },
    answers: what === "queries" ? answersColumn(settings) : { names: [] },
  };
}

export async function readCollection(
  files: CollectionFiles,
  context: ImportContext,
): Promise<QuerySet> {
  const { settings, summary } = context;
  const hasRun = files.run.length > 0;
  const queries = files.qrels.length > 0
    ? await readJudged(files, context)
    : await readUnjudged(files.queries, hasRun, context);
  const rankings = await readRuns(files.run, context);
  const published = mapSplits((split) =>
    queries[split].flatMap((query) => {
      const ranking = rankings.get(query.id) ?? [];
      if (!hasRun || ranking.length > 0) return [{ ...query, ranking }];
      summary.skip("queries that the run lacks", quote(query.id));
      return [];
    })
  );
  let passes = 0;
  // What a later pass skips has been counted already.
  const corpus = (): AsyncIterable<Candidate[]> =>
    readTexts("passages", files.corpus, passes++ === 0 ? context : { settings, summary: new Summary() });
  return { published, corpus, hasIds: true };
}

async function readJudged(files: CollectionFiles, context: ImportContext): Promise<Splits<Query[]>> {
  const { settings, summary } = context;
  const texts = new Map<string, Pick<Query, "text" | "answers">>();
  for await (const queries of readTexts("queries", files.queries, context)) {
    for (const { id, text, answers } of queries) {
      texts.set(id, { text: copyOf(tidyName(text)), answers: answers.map(copyOf) });
    }
  }
  const published = mapSplits((): Query[] => []);
  const judged = new Set<string>();
  const qrels = bySplitName(files.qrels);
  const labels = new Labels(settings);
  // Held-out files go first, so that a query in two files is not trained on.
  for (const split of SPLITS.toReversed()) {
    for (const file of qrels[split]) {
      for (const [id, relevant] of await readQrels(file, labels, context)) {
        const text = texts.get(id);
        const skip = (reason: string): void => summary.skip(reason, `${file.path}: ${quote(id)}`);
        if (judged.has(id)) skip("queries that an earlier file of qrels judges too");
        else if (text === undefined) skip("judged queries whose text is not given");
        else if (relevant.size === 0) skip("queries without a relevant passage");
        else published[split].push({ id, ...text, relevant, negatives: [], ranking: [] });
        judged.add(id);
      }
    }
  }
  labels.check(files.qrels[0].path, { listsNegatives: false });
  summary.skip("queries that no qrels judge", "", [...texts.keys()].filter((id) => !judged.has(id)).length);
  return published;
}

/** Streams tables of ids and texts. The first text of an id counts. */
async function* readTexts(
  what: Texts,
  files: readonly SourceFile[],
  context: ImportContext,
): AsyncGenerator<Text[]> {
  const { settings, summary } = context;
  const ids = new Set<string>();
  for (const file of files) {
    const columns = columnsOf(what, settings);
    await using table = await openTable(file, columns, context);
    const { header, index } = table;
    const goesByPosition = header[0] === "1" && columns.text.given === undefined;
    const count = new RowCount(file.path, summary);
    for await (const rows of table.batches) {
      if (goesByPosition && count.rows === 0 && rows[0]?.cells.slice(2).some(filled)) {
        throw new InputError(
          `${file.path}: there are ${header.length} columns and no header. ` +
            `Name the column of the text with ${columns.text.flag} NUMBER.`,
        );
      }
      yield rows.flatMap((row) => {
        const written = count.admits(row) && count.id(row.cells[index.id], row.place);
        if (!written) return [];
        const id = copyOf(written);
        const [title, text] = [index.title, index.text].map((at) => filled(row.cells[at]));
        if (title === "" && text === "") summary.skip(`empty ${what}`, row.place);
        else if (ids.has(id)) summary.skip(`${what} with the id of an earlier one`, row.place);
        else {
          checkLimit(what, ids.add(id).size, row.place);
          return [{ id, title, text, answers: answersOf(row, table) }];
        }
        return [];
      });
    }
    count.finish(`${what} ${describeColumns(table)}`);
    requireUnrounded(ids, `${file.path}: the ids`);
  }
}
