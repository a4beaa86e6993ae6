import { sum } from "../../base/lists.ts";
import type { Random } from "../../base/random.ts";
import type { Example } from "../../ranking/example.ts";
import type { TrainingGroup } from "../training/training_group.ts";
import { type Catalogue, FIRST_ITEM, SPARE_TOKENS, START } from "./catalogue.ts";

/** However many items a batch names itself, at least this share of the softmax is drawn at random. */
const LEAST_DRAWN = 0.25;

/** Spare tokens in each softmax. They teach that an item which training never saw is like one that nobody chose. */
const SPARES = 32;

/**
 * Next-item prediction at every place of each history, and then of one relevant item. The softmax is over the
 * batch's own items and random others, each of which stands for its share of those left out.
 */
export function nextItemGroup(
  catalogue: Catalogue,
  examples: readonly Example[],
  softmaxItems: number,
  random: Random,
): TrainingGroup {
  const sequences = examples.map((example) => {
    const relevant = catalogue.pool(example).filter((_, index) =>
      example.relevant.has(example.candidates[index].id)
    );
    return Int32Array.of(...catalogue.history(example).tokens, ...random.sample(relevant, 1));
  });
  const shortlist = new Set(sequences.flatMap((tokens) => [...tokens]));
  const named = shortlist.size;
  const items = catalogue.items.length;
  const known = Math.min(
    items,
    Math.max(softmaxItems - SPARES, named + Math.ceil(LEAST_DRAWN * softmaxItems)),
  );
  while (shortlist.size < known) shortlist.add(FIRST_ITEM + random.below(items));
  while (shortlist.size < known + SPARES) shortlist.add(FIRST_ITEM + items + random.below(SPARE_TOKENS));
  const { size } = shortlist;
  const row = new Float32Array(size).fill(Math.log((items - named) / (known - named)), named, known);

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
