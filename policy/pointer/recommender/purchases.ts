/** What a user's whole history says of repeat purchases. */
import type { Example } from "../../../ranking/example.ts";
import type { ItemCatalogue } from "./catalogue.ts";
import type { RepeatCounts } from "./counts.ts";
import type { Trend } from "./trend.ts";
import { mixWords, type WordIndex, type WordVector } from "./word_index.ts";

/** How much less a purchase weighs for each later basket: in how lately an item was bought, and in the user's taste. */
const DECAY = { recent: 0.6, taste: 0.9 };

/** One user's purchases of one item. */
export interface Bought {
  count: number;
  /** The number of baskets since the last. */
  age: number;
  /** The count under each decay. */
  recent: number;
  taste: number;
}

export interface Purchases {
  readonly byItem: ReadonlyMap<string, Bought>;
  readonly baskets: number;
  /** The share of repeats among all that followed the first basket, smoothed. */
  readonly repeatRate: number;
  /** The rows of the user's items with their weights, whose squares add up to 1, and the words of those. */
  readonly taste: ReadonlyMap<number, number>;
  readonly words: WordVector;
  /** At the moment that the user is to choose. */
  readonly trend: Trend;
}

export function purchasesOf(
  example: Example,
  catalogue: ItemCatalogue,
  index: WordIndex,
  { basketSize, trend }: RepeatCounts,
): Purchases {
  const { history } = example;
  const ages = agesOf(example, basketSize);
  const byItem = new Map<string, Bought>();
  history.forEach((id, at) => {
    const bought = byItem.getOrInsertComputed(id, () => ({ count: 0, age: 0, recent: 0, taste: 0 }));
    bought.count++;
    bought.age = ages[at];
    bought.recent += DECAY.recent ** ages[at];
    bought.taste += DECAY.taste ** ages[at];
  });
  const taste = toUnit(
    new Map(
      [...byItem].flatMap(([id, { taste }]) => catalogue.rowsOf([id]).map((row) => [row, Math.sqrt(taste)])),
    ),
  );
  const later = ages.filter((age) => age < ages[0]).length;
  return {
    byItem,
    baskets: (ages[0] ?? 0) + 1,
    repeatRate: Math.min(1, (history.length - byItem.size + 1) / (later + 4)),
    taste,
    words: toUnit(mixWords([...taste.keys()].map((row) => index.vectorOf(row)), [...taste.values()])),
    trend,
  };
}

/** How many baskets follow each item's. Without times, a basket ends at the usual size or before an item would repeat. */
function agesOf({ history, historyTimes: times }: Example, basketSize: number): number[] {
  const ages = history.map(() => 0);
  const basket = new Set<string>();
  for (let at = history.length - 2; at >= 0; at--) {
    basket.add(history[at + 1]);
    const isEarlier = times
      ? times[at] !== times[at + 1]
      : basket.has(history[at]) || basket.size >= Math.round(basketSize);
    ages[at] = ages[at + 1] + Number(isEarlier);
    if (isEarlier) basket.clear();
  }
  return ages;
}

function toUnit(vector: ReadonlyMap<number, number>): Map<number, number> {
  const length = Math.sqrt(vector.values().reduce((total, value) => total + value ** 2, 0)) || 1;
  return new Map(vector.entries().map(([index, value]) => [index, value / length]));
}
