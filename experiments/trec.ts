import { InputError } from "../base/errors.ts";
import { quote, readLines, type TextOptions } from "../base/text.ts";
import type { Example } from "../ranking/example.ts";

/** TREC files are split on white space, so an id's white space is percent-encoded. */
export function trecId(id: string): string {
  return id.replace(/[\s\p{Cc}]/gu, encodeURIComponent);
}

/** The lines of a qrels file. Every candidate is judged, so the file lists the pools too. */
export function* qrels(examples: readonly Example[]): Generator<string> {
  for (const { id, candidates, relevant } of examples) {
    yield candidates.map((one) => `${trecId(id)} 0 ${trecId(one.id)} ${relevant.get(one.id) ?? 0}\n`).join(
      "",
    );
  }
}

interface Row {
  readonly name: string;
  readonly rank: number;
  readonly score: number;
}

/** Each query's ranking: by falling score, as `trec_eval` reads a run, and among equal scores by rank. */
export async function readTrecRun(
  path: string,
  options: TextOptions & { warn(message: string): void },
): Promise<Map<string, string[]>> {
  const queries = new Map<string, Row[]>();
  for await (const { text, number } of readLines(path, options)) {
    if (/^\s*(#\s|$)/.test(text)) continue;
    const [query, row] = parseRow(text, `${path} line ${number}`);
    queries.set(query, queries.get(query) ?? []).get(query)?.push(row);
  }
  const sorted = [...queries.values()].map((rows) =>
    rows.sort((a, b) => b.score - a.score || a.rank - b.rank)
  );
  if (sorted.some((rows) => rows.some((row, index) => index > 0 && row.rank < rows[index - 1].rank))) {
    options.warn(`${path}: the rank column disagrees with the scores. The scores decide, highest first.`);
  }
  return new Map([...queries].map(([query, rows]) => [query, rows.map(({ name }) => name)]));
}

function parseRow(text: string, place: string): [query: string, row: Row] {
  const tabbed = text.trim().split("\t").map((field) => field.trim());
  const fields = tabbed.length === 6 ? tabbed : text.trim().split(/\s+/);
  const [rank, score] = fields.slice(3, 5).map(parseNumber);
  if (fields.length !== 6 || Number.isNaN(rank + score)) {
    throw new InputError(
      `${place}: expected {"id": …, "ranking": […]} or a TREC run's "QUERY Q0 ITEM RANK SCORE TAG", but found ` +
        `${quote(text)}. In a run, write a space within a name as %20.`,
    );
  }
  return [fields[0], { name: fields[2], rank, score }];
}

/** Takes a decimal comma, and the "-inf" that rankers give to masked items. */
function parseNumber(field: string): number {
  return field === "" ? NaN : Number(field.replace(",", ".").replace(/^(-?)inf$/i, "$1Infinity"));
}
