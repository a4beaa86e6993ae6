/** Which inputs go through the model together. Each pair of a padded length and a batch size is compiled once. */

/** Inputs of one padded length, by their indices. */
export interface Batch {
  readonly length: number;
  readonly members: readonly number[];
}

/** It depends on this input alone, so batching never changes the order of a sum. Up to 512 tokens there are 32 lengths. */
export function paddedLength(tokens: number): number {
  const step = Math.max(8, 2 ** Math.ceil(Math.log2(tokens)) / 16);
  return step * Math.ceil(tokens / step);
}

/** Batches whose sizes are powers of two, longest inputs first. Only a single input can exceed `batchTokens`. */
export function planBatches(tokenCounts: readonly number[], batchTokens: number): Batch[] {
  const byLength = Map.groupBy(tokenCounts.keys(), (index) => paddedLength(tokenCounts[index]));
  return [...byLength].sort(([a], [b]) => b - a).flatMap(([length, waiting]) => {
    const batches: Batch[] = [];
    while (waiting.length > 0) {
      const most = Math.max(1, Math.min(waiting.length, batchTokens / length));
      batches.push({ length, members: waiting.splice(0, 2 ** Math.floor(Math.log2(most))) });
    }
    return batches;
  });
}

/** Splits `batches` into consecutive groups. A group ends once it holds at least `tokens`. */
export function groupByTokens(batches: readonly Batch[], tokens: number): Batch[][] {
  const groups: Batch[][] = [];
  let filled = Infinity;
  for (const batch of batches) {
    if (filled >= tokens) {
      groups.push([]);
      filled = 0;
    }
    groups.at(-1)!.push(batch);
    filled += batch.length * batch.members.length;
  }
  return groups;
}
