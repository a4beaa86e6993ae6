import { deriveSeed } from "../base/random.ts";
import type { Example } from "./example.ts";

/** The pool by descending score; `scores` follow the pool's order, and so do ties. */
export function byScore({ candidates }: Example, scores: ArrayLike<number>): string[] {
  return [...candidates.keys()].sort((a, b) => scores[b] - scores[a]).map((index) => candidates[index].id);
}

/** As {@link byScore}, for baselines. A pool's order may give its answer away, so ties fall in a seeded random order. */
export function byScoreWithRandomTies({ id, candidates }: Example, scores: ArrayLike<number>): string[] {
  const tieBreakers = candidates.map((candidate) => deriveSeed(id, candidate.id));
  return [...candidates.keys()].sort((a, b) => scores[b] - scores[a] || tieBreakers[a] - tieBreakers[b])
    .map((index) => candidates[index].id);
}

/** The whole pool: the answer's ranking, the rest of its slate, then the others, those two by descending preference. */
export function completeRanking(
  example: Example,
  { ranking, slate = [] }: { readonly ranking: readonly string[]; readonly slate?: readonly string[] },
  preferences: ArrayLike<number>,
): string[] {
  const preferred = byScore(example, preferences);
  const pool = new Set(preferred);
  const written = [...ranking.filter((id) => pool.has(id)), ...preferred.filter((id) => slate.includes(id))];
  return [...new Set([...written, ...preferred])];
}
