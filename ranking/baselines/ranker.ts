import type { Example } from "../example.ts";

/** Orders an example's whole pool, best first. It never looks at `relevant`. */
export type Ranker = (example: Example) => string[];

/** How often each item occurs. */
export function tally(items: Iterable<string>): Map<string, number> {
  const counts = new Map<string, number>();
  for (const item of items) counts.set(item, (counts.get(item) ?? 0) + 1);
  return counts;
}
