import { chunks } from "./lists.ts";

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
