import { sum } from "../base/lists.ts";

export const SPLITS = ["train", "validation", "test"] as const;
export type Split = (typeof SPLITS)[number];
export type Splits<T> = Record<Split, T>;

export function mapSplits<T>(make: (split: Split, index: number) => T): Splits<T> {
  return { train: make("train", 0), validation: make("validation", 1), test: make("test", 2) };
}

/** Divides `total` examples in the proportions of `sizes`. A split gets at least `least`, and training the rest. */
export function splitSizes(total: number, sizes: readonly number[], least = 1): Splits<number> {
  const [validation, test] = sizes.slice(1).map((size) =>
    Math.max(least, Math.round(total * size / sum(sizes)))
  );
  const heldOut = Math.min(validation + test, total - 1);
  const tested = Math.min(test, heldOut - 1);
  return { train: total - heldOut, validation: heldOut - tested, test: tested };
}

/** The most examples to write to each split: `sizes`, unless all are wanted or there are too few to choose from. */
export function quotas(
  total: number,
  { sizes, all }: { sizes: readonly number[]; all: boolean },
): Splits<number> {
  return mapSplits((_, index) => all || total < sum(sizes) ? Infinity : sizes[index]);
}
