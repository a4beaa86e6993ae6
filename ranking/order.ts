import type { Example } from "./example.ts";

/** The pool by falling score; `scores` follow the pool's order, and so do ties. */
export function byScore({ candidates }: Example, scores: ArrayLike<number>): string[] {
  return [...candidates.keys()].sort((a, b) => scores[b] - scores[a]).map((index) => candidates[index].id);
}

/** The whole pool: the answer's ranking, the rest of its slate, then the others, those two by falling preference. */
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
