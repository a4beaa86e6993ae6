export const SPLITS = ["train", "validation", "test"] as const;
export type Split = (typeof SPLITS)[number];
export type Splits<T> = Record<Split, T>;

export function mapSplits<T>(make: (split: Split, index: number) => T): Splits<T> {
  return { train: make("train", 0), validation: make("validation", 1), test: make("test", 2) };
}
