import type { Example } from "./example.ts";

/** The pool by falling score; `scores` follow the pool's order, and so do ties. */
export function byScore({ candidates }: Example, scores: ArrayLike<number>): string[] {
  return [...candidates.keys()].sort((a, b) => scores[b] - scores[a]).map((index) => candidates[index].id);
}
