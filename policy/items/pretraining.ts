import { sum } from "../../base/lists.ts";
import type { Random } from "../../base/random.ts";
import type { Example } from "../../ranking/example.ts";
import type { Lesson } from "../training/lesson.ts";
import { type Catalogue, FIRST_ITEM, START } from "./catalogue.ts";

/** However many items a batch names itself, at least this share of the softmax is drawn at random. */
const LEAST_DRAWN = 0.25;

/**
 * Next-item prediction at every place of each history, and then of one relevant item. The softmax is over the
 * batch's own items and random others, each of which stands for its share of those left out. Spare tokens are among
 * the others, so an item that training never saw scores like one that nobody chose.
 */
export function nextItemLesson(
  catalogue: Catalogue,
  examples: readonly Example[],
  softmaxItems: number,
  random: Random,
): Lesson {
  const sequences = examples.map((example) => {
    const relevant = catalogue.pool(example).filter((_, index) =>
      example.relevant.has(example.candidates[index].id)
    );
    return Int32Array.of(...catalogue.history(example).tokens, ...random.sample(relevant, 1));
  });
  const shortlist = new Set(sequences.flatMap((tokens) => [...tokens]));
  const named = shortlist.size;
  const items = catalogue.vocabulary - FIRST_ITEM;
  const size = Math.min(items, Math.max(softmaxItems, named + Math.ceil(LEAST_DRAWN * softmaxItems)));
  while (shortlist.size < size) shortlist.add(FIRST_ITEM + random.below(items));
  const row = new Float32Array(size).fill(Math.log((items - named) / (size - named)), named);

  const weight = 1 / sum(sequences.map((tokens) => tokens.length));
  const longest = Math.max(...sequences.map((tokens) => tokens.length));
  const bias = new Float32Array(longest * size);
  for (let position = 0; position < longest; position++) bias.set(row, position * size);
  return {
    prompt: Int32Array.of(START),
    shortlist: [...shortlist],
    continuations: sequences.map((tokens) => ({
      tokens,
      bias,
      terms: { weight: new Float32Array(tokens.length).fill(weight) },
    })),
  };
}
