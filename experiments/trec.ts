import { InputError } from "../base/errors.ts";
import { quote, readLines, type TextOptions } from "../base/text.ts";
import { inRunOrder, isBlankOrComment, parseRunRow, type RunRow } from "../data/trec.ts";
import { type Example, missedByPool } from "../ranking/example.ts";

/** TREC files are split on white space, so an id's white space is percent-encoded, and with it `%` itself. */
export function trecId(id: string): string {
  return id.replace(/[%\s\p{Cc}]/gu, encodeURIComponent);
}

/** Finds which of `ids` a name stands for. In a TREC file the encoded form comes first, and elsewhere the id itself. */
export function idsByName(ids: readonly string[], isEncoded: boolean): Map<string, string> {
  const forms = [(id: string): string => trecId(id).replaceAll("%25", "%"), String, trecId];
  if (!isEncoded) forms.push(String);
  return new Map(forms.flatMap((form) => ids.map((id) => [form(id), id])));
}

/** The lines of a qrels file: every candidate, and then the relevant items that the pool lacks. */
export function* qrels(examples: readonly Example[]): Generator<string> {
  for (const example of examples) {
    const { id, candidates, relevant } = example;
    const judged = [...candidates.map((one) => one.id), ...missedByPool(example)];
    yield judged.map((item) => `${trecId(id)} 0 ${trecId(item)} ${relevant.get(item) ?? 0}\n`).join("");
  }
}

/** Each query's ranking: by falling score, as `trec_eval` reads a run, and among equal scores by rank. */
export async function readTrecRun(
  path: string,
  options: TextOptions & { warn(message: string): void },
): Promise<Map<string, string[]>> {
  const all: RunRow[] = [];
  for await (const { text, number } of readLines(path, options)) {
    if (isBlankOrComment(text)) continue;
    const row = parseRunRow(text);
    if (row === undefined) {
      throw new InputError(
        `${path} line ${number}: expected {"id": …, "ranking": […]} or a TREC run's "QUERY Q0 ITEM RANK SCORE TAG", ` +
          `but found ${quote(text)}. In a run, write a space within a name as %20.`,
      );
    }
    all.push(row);
  }
  const queries = Map.groupBy(all, ({ query }) => query);
  const sorted = [...queries.values()].map((rows) => rows.sort(inRunOrder));
  if (sorted.some((rows) => rows.some((row, index) => index > 0 && row.rank < rows[index - 1].rank))) {
    options.warn(`${path}: the rank column disagrees with the scores. The scores decide, highest first.`);
  }
  return new Map([...queries].map(([query, rows]) => [query, rows.map(({ name }) => name)]));
}
