import { InputError } from "../../base/errors.ts";
import { Random } from "../../base/random.ts";
import { copyOf, quote } from "../../base/text.ts";
import { words } from "../../base/words.ts";
import type { Candidate, Example } from "../../ranking/example.ts";
import { finishPassages, question } from "../importers/questions.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import { formatCount } from "../summary.ts";
import { tidyName } from "../tables/cells.ts";
import { InvertedIndex } from "./inverted_index.ts";
import { NO_ROOM } from "./listing.ts";
import { type Query, type QuerySet, retrievalDepth } from "./query.ts";

/** If the corpus lacks more than this share of what a run or the qrels name, it is another corpus. */
const MAX_UNKNOWN = 0.5;

/** The share of a listed pool that is kept for negatives, if relevant passages could fill it. */
const NEGATIVES_SHARE = 0.25;

const ORIGINS = {
  ranked: "pools from the source's ranking, in its order",
  listed: "pools of the source's own passages, shuffled",
  searched: "pools that BM25 found, in its order",
};

function originOf({ ranking, negatives }: Query): keyof typeof ORIGINS {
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
    if (originOf(query) === "ranked") pools.set(query, query.ranking.slice(0, retrievalDepth(settings)));
    if (originOf(query) === "listed") pools.set(query, shuffledPool(query, context));
  }
  const relevant = new Set(queries.flatMap((query) => [...query.relevant.keys()]));
  const passages = await fetchPassages(relevant.union(idsIn(pools)), set);
  for (const [query, pool] of pools) {
    if (originOf(query) !== "listed") pools.set(query, withoutQuery(pool, query, passages, context));
  }
  const notPooled = unknown(idsIn(pools), passages, "the run");
  const notJudged = unknown(relevant, passages, "the qrels");
  summary.skip("passages of the run that the corpus lacks", quote(notPooled[0] ?? ""), notPooled.length);
  if (notJudged.length > 0) {
    summary.note(
      `relevant passages that the corpus lacks, which count as misses: ${formatCount(notJudged.length)} ` +
        `(first ${quote(notJudged[0])})`,
    );
  }
  for (const [origin, { length }] of Map.groupBy(queries, originOf)) {
    summary.note(`${ORIGINS[origin]}: ${formatCount(length)}`);
  }
  summary.ranked = queries.some((query) => originOf(query) !== "listed");
  const examples = new Map<Query, Example>();
  for (const [query, pool] of pools) {
    const { id, text, answers, unanswerable } = query;
    // No retriever missed what a listed pool has no room for.
    const relevant = new Map(
      [...query.relevant].filter(([id]) => originOf(query) !== "listed" || pool.includes(id)),
    );
    const candidates = pool.flatMap((id) => passages.get(id) ?? []);
    const example = {
      ...question(id, text, candidates, relevant, answers),
      ...unanswerable && { unanswerable },
    };
    if (candidates.length === 0) summary.skip("queries whose whole pool the corpus lacks", quote(id));
    else examples.set(query, finishPassages(example, settings, { keepIds: set.hasIds }));
  }
  return examples;
}

function shuffledPool(
  { id, relevant, negatives }: Query,
  { settings: { poolSize, seed }, summary }: ImportContext,
): string[] {
  const reserved = Math.min(negatives.length, Math.ceil(NEGATIVES_SHARE * poolSize));
  const best = relevant.size < poolSize
    ? [...relevant.keys()]
    : [...relevant].sort(([, a], [, b]) => b - a).slice(0, poolSize - reserved).map(([id]) => id);
  const kept = negatives.slice(0, poolSize - best.length);
  summary.skip(
    "relevant passages of the lowest grades, for which a pool has no room (see --pool-size)",
    quote(id),
    relevant.size - best.length,
  );
  summary.skip(NO_ROOM, "", negatives.length - kept.length);
  return new Random(seed, "pools", id).shuffled([...best, ...kept]);
}

/** The top of what was retrieved. As in BEIR's Quora and ArguAna, the corpus may hold the query, which is no negative. */
function withoutQuery(
  retrieved: readonly string[],
  query: Query,
  passages: ReadonlyMap<string, Candidate>,
  { settings: { poolSize }, summary }: ImportContext,
): string[] {
  const pool: string[] = [];
  for (const id of retrieved) {
    if (pool.length === poolSize) break;
    const passage = passages.get(id);
    if (!passage || query.relevant.has(id) || !isCopy(passage, query)) pool.push(id);
    else summary.skip("passages that are their pool's own query", quote(query.id));
  }
  return pool;
}

/** An id alone does not tell, since many collections number both queries and passages from 1. */
function isCopy({ id, title, text }: Candidate, query: Query): boolean {
  const plain = (text: string): string => ` ${words(text).join(" ")} `;
  if (id === query.id) return plain(`${title} ${text}`).includes(plain(query.text));
  // Lengths go first, since splitting every pooled passage into words would double the import's time.
  return [text, `${title} ${text}`].some((whole) =>
    Math.abs(whole.length - query.text.length) < 4 && plain(whole) === plain(query.text)
  );
}

function idsIn(pools: ReadonlyMap<Query, readonly string[]>): Set<string> {
  return new Set([...pools.values()].flat());
}

async function search(
  queries: readonly Query[],
  set: QuerySet,
  settings: PrepareSettings,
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
    const start = new Random(settings.seed, "ties", query.id).below(ids.length);
    return [query, index.search(query.text, retrievalDepth(settings), start).map((number) => ids[number])];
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
