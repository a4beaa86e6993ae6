import { closest, distance } from "fastest-levenshtein";

/** Edit distance is quadratic, and nobody mistypes a name longer than this. */
const LONGEST_NAME = 200;

/** ` Did you mean "…"?` for the nearest of `known`, to append to a message; empty if none is near. */
export function didYouMean(given: string, known: Iterable<string>): string {
  const byFolded = new Map([...known].map((name) => [name.toLowerCase(), name]));
  if (byFolded.size === 0 || given.length > LONGEST_NAME) return "";
  const folded = given.toLowerCase();
  const nearest = closest(folded, [...byFolded.keys()]);
  if (distance(folded, nearest) > Math.max(2, folded.length * 0.4)) return "";
  return ` Did you mean ${JSON.stringify(byFolded.get(nearest))}?`;
}
