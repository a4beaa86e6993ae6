import { InputError } from "../../base/errors.ts";
import { Random } from "../../base/random.ts";
import { copyOf, quote } from "../../base/text.ts";
import type { Candidate, Example } from "../../ranking/example.ts";
import { finishPassages, question } from "../importers/questions.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import { formatCount } from "../summary.ts";
import { tidyName } from "../tables/cells.ts";
import { InvertedIndex } from "./inverted_index.ts";
import { NO_ROOM } from "./listing.ts";
import type { Query, QuerySet } from "./query.ts";

/** If the corpus lacks more than this share of what a run or the qrels name, it is another corpus. */
const MAX_UNKNOWN = 0.5;

const ORIGINS = {
  ranked: "pools from the source's ranking, in its order",
  listed: "pools of the source's own passages, shuffled",
  searched: "pools that BM25 found, in its order",
};

export function originOf({ ranking, negatives }: Query): keyof typeof ORIGINS {
  return ranking.length > 0 ? "ranked" : negatives.length > 0 ? "listed" : "searched";
}

/** The example of each query, unless its pool is empty. A retrieved pool never gains the relevant passages it missed. */
export async function toExamples(
  queries: readonly Query[],
  set: QuerySet,
  context: ImportContext,
): Promise<Map<Query, Example>> {
  const { settings, summary } = context;
  const pools = await search(queries.filter((query) => originOf(query) === "searched"), set, settings);
  for (const query of queries) {
    if (originOf(query) === "ranked") pools.set(query, query.ranking.slice(0, settings.poolSize));
    if (originOf(query) === "listed") pools.set(query, shuffledPool(query, context));
  }
  const pooled = new Set([...pools.values()].flat());
  const relevant = new Set(queries.flatMap((query) => [...query.relevant.keys()]));
  const passages = await fetchPassages(pooled.union(relevant), set);
  const notPooled = unknown(pooled, passages, "the run");
  const notJudged = unknown(relevant, passages, "the qrels");
  summary.skip("passages of the run that the corpus lacks", quote(notPooled[0] ?? ""), notPooled.length);
  if (notJudged.length > 0) {
    summary.note(
      `relevant passages that the corpus lacks, which count as misses: ${formatCount(notJudged.length)}`,
    );
  }
  for (const [origin, { length }] of Map.groupBy(queries, originOf)) {
    summary.note(`${ORIGINS[origin]}: ${formatCount(length)}`);
  }
  summary.ranked = queries.some((query) => originOf(query) !== "listed");
  const examples = new Map<Query, Example>();
  for (const [query, pool] of pools) {
    const { id, text, relevant, answers } = query;
    const candidates = pool.flatMap((id) => passages.get(id) ?? []);
    const example = question(id, text, candidates, relevant, answers);
    if (candidates.length === 0) summary.skip("queries whose whole pool the corpus lacks", quote(id));
    else examples.set(query, finishPassages(example, settings, { keepIds: set.hasIds }));
  }
  return examples;
}

function shuffledPool(
  { id, relevant, negatives }: Query,
  { settings: { poolSize, seed }, summary }: ImportContext,
): string[] {
  const pool = [...relevant.keys(), ...negatives];
  summary.skip(NO_ROOM, "", pool.length - poolSize);
  return new Random(seed, "pools", id).shuffled(pool.slice(0, poolSize));
}

async function search(
  queries: readonly Query[],
  set: QuerySet,
  { poolSize, seed }: PrepareSettings,
): Promise<Map<Query, readonly string[]>> {
  if (queries.length === 0) return new Map();
  const index = new InvertedIndex(queries.map(({ text }) => text));
  const ids: string[] = [];
  for await (const passages of set.corpus()) {
    for (const { id, title, text } of passages) {
      ids.push(id);
      index.add(`${title} ${text}`);
    }
  }
  return new Map(queries.map((query) => {
    // A corpus may list its relevant passages first, so ties do not go to its start.
    const start = new Random(seed, "ties", query.id).below(ids.length);
    return [query, index.search(query.text, poolSize, start).map((number) => ids[number])];
  }));
}

async function fetchPassages(ids: ReadonlySet<string>, set: QuerySet): Promise<Map<string, Candidate>> {
  const found = new Map<string, Candidate>();
  const own = (text: string): string => set.hasIds ? copyOf(tidyName(text)) : text;
  for await (const passages of set.corpus()) {
    for (const { id, title, text } of passages) {
      if (ids.has(id)) found.set(id, { id, title: own(title), text: own(text) });
    }
  }
  return found;
}

function unknown(
  ids: ReadonlySet<string>,
  passages: ReadonlyMap<string, Candidate>,
  origin: string,
): string[] {
  const lacking = [...ids].filter((id) => !passages.has(id));
  if (lacking.length <= MAX_UNKNOWN * ids.size) return lacking;
  throw new InputError(
    `The corpus lacks ${formatCount(lacking.length)} of ${formatCount(ids.size)} passages in ${origin}, ` +
      `such as ${quote(lacking[0])}. Name the corpus that has them with --corpus.`,
  );
}
