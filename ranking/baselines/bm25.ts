import { mean, sum } from "../../base/lists.ts";
import { words } from "../../base/words.ts";
import type { Example } from "../example.ts";
import { byScoreWithRandomTies } from "../order.ts";
import { tally } from "./ranker.ts";

const K1 = 1.5;
const B = 0.75;
/** A word in most of the pool would have a negative IDF, so it gets this share of the mean IDF. */
const FLOOR = 0.25;

/** Okapi BM25 with the pool as its corpus. Without a query, the history's titles are the query. */
export function bm25(example: Example): string[] {
  const { task, candidates, history, historyTitles = [] } = example;
  const documents = candidates.map(({ id, title, text }) =>
    words(`${task === "recommendation" ? title || id : title} ${text}`.trim() || id)
  );
  const counts = documents.map(tally);
  const weights = inverseFrequencies(counts);
  const meanLength = mean(documents.map(({ length }) => length)) || 1;
  const query = words(example.query || history.map((id, at) => historyTitles[at] || id).join(" "));
  const scores = documents.map(({ length }, index) =>
    sum(query.map((word) => {
      const count = counts[index].get(word) ?? 0;
      return (weights.get(word) ?? 0) * count * (K1 + 1) / (count + K1 * (1 - B + B * length / meanLength));
    }))
  );
  return byScoreWithRandomTies(example, scores);
}

function inverseFrequencies(documents: readonly ReadonlyMap<string, number>[]): Map<string, number> {
  const weights = [...tally(documents.flatMap((counts) => [...counts.keys()]))].map(([word, documentCount]) =>
    [word, Math.log((documents.length - documentCount + 0.5) / (documentCount + 0.5))] as const
  );
  const floor = FLOOR * Math.abs(mean(weights.map(([, weight]) => weight)));
  return new Map(weights.map(([word, weight]) => [word, weight < 0 ? floor : weight]));
}
