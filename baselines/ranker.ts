import type { Example } from "../ranking/example.ts";

/** Orders an example's whole pool, best first. It never looks at `relevant`. */
export type Ranker = (example: Example) => string[];

/** The pool by falling score; `scores` follow the pool's order, and so do ties. */
export function byScore({ candidates }: Example, scores: ArrayLike<number>): string[] {
  return candidates.map((_, index) => index).sort((a, b) => scores[b] - scores[a]).map((i) =>
    candidates[i].id
  );
}

/** How often each item occurs. */
export function tally(items: Iterable<string>): Map<string, number> {
  const counts = new Map<string, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}
