/** 0, 1, … up to, but without, `length`. */
export function range(length: number): number[] {
  const indices: number[] = [];
  for (let index = 0; index < Math.floor(length); index++) indices.push(index);
  return indices;
}

/** Consecutive runs of `size` items; the last may be shorter. */
export function chunks<T>(items: readonly T[], size: number): T[][] {
  return range(Math.ceil(items.length / size)).map((index) => items.slice(index * size, (index + 1) * size));
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

/** The mean, or 0 of no values. */
export function mean(values: readonly number[]): number {
  return values.length === 0 ? 0 : sum(values) / values.length;
}

/** A record with the same keys and each value transformed. */
export function mapValues<T, U>(
  record: Readonly<Record<string, T>>,
  transform: (value: T, key: string) => U,
): Record<string, U> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, transform(value, key)]));
}

/** At most `count` of `items`, evenly spaced and in order. */
export function subsample<T>(items: readonly T[], count: number): T[] {
  const size = Math.min(count, items.length);
  return range(size).map((index) => items[Math.floor(index * items.length / size)]);
}

/** Binary search: the first index below `length` for which `holds` is false. It must be true only for a prefix. */
export function partitionPoint(length: number, holds: (index: number) => boolean): number {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (holds(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Runs `transform` on batches of `size` items, one batch at a time, and concatenates the results. */
export async function mapBatches<T, U>(
  items: readonly T[],
  size: number,
  transform: (batch: T[]) => Promise<U[]>,
): Promise<U[]> {
  const results: U[] = [];
  for (const batch of chunks(items, size)) results.push(...await transform(batch));
  return results;
}
