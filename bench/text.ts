import { range } from "../base/lists.ts";
import type { Random } from "../base/random.ts";

const WORDS = (
  "the of and in a is was to by for with from its which an American film album river city county born known " +
  "released located directed founded population university championship 1987 2004 Kalvenburg (Tessaly), season."
).split(" ");

/** Words at random, some common and some of several tokens. */
export function inventText(words: number, random: Random): string {
  return range(words).map(() => WORDS[random.below(WORDS.length)]).join(" ");
}
