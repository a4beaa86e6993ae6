import { words } from "../../../base/words.ts";
import type { Example } from "../../../ranking/example.ts";

/** Passages past this many add nothing to the counts. */
const MAX_PASSAGES = 100_000;
const MAX_WORDS = 50_000;
/** Words in at most this many passages all get the highest weight, the same as words that training never saw. */
const RARE = 4;

/** In how many of the training passages each common word occurs. Plain JSON, stored with the model. */
export interface DocumentFrequencies {
  readonly passages: number;
  readonly words: string[];
  readonly counts: number[];
}

export function documentFrequencies(examples: readonly Example[]): DocumentFrequencies {
  const passages = new Set<string>();
  for (const { candidates } of examples) {
    if (passages.size >= MAX_PASSAGES) break;
    for (const { title, text } of candidates) passages.add(`${title} ${text}`);
  }
  const counts = new Map<string, number>();
  for (const passage of passages) {
    for (const word of new Set(words(passage))) counts.set(word, (counts.get(word) ?? 0) + 1);
  }
  const byCount = [...counts].filter(([, count]) => count > RARE).sort(([, a], [, b]) => b - a);
  const common = byCount.slice(0, MAX_WORDS);
  return {
    passages: passages.size,
    words: common.map(([word]) => word),
    counts: common.map(([, count]) => count),
  };
}

/** A word's inverse document frequency, scaled from 0 for one in every passage to 1 for a rare one. */
export function wordWeights({ passages, words, counts }: DocumentFrequencies): (word: string) => number {
  const rarest = Math.log((passages + 1) / RARE);
  const weights = new Map(words.map((word, i) => [word, Math.log((passages + 1) / counts[i]) / rarest]));
  return (word) => weights.get(word) ?? 1;
}
