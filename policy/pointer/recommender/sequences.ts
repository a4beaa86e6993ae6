import { range } from "../../../base/lists.ts";
import { type Example, userOf, type UserSequence } from "../../../ranking/example.ts";

/** A user may have several of these, with gaps between them. */
export interface RecoveredSequence extends UserSequence {
  /** The ids of the examples that it was recovered from. Without them, an example's id names its user. */
  readonly examples?: readonly string[];
}

/** Different users often share two items in a row, so a shorter overlap is treated as coincidence. */
const MIN_OVERLAP = 3;
const HASH_BASE = 0x9e3779b1;

/**
 * The sequences that `train` was cut from, as far as they can be recovered. Windows are placed by their ids where those
 * have the form USER:NUMBER and agree with each other. The others are stitched where one ends as another begins.
 */
export function sequencesOf(train: readonly Example[]): RecoveredSequence[] {
  const unplaced: Example[][] = [];
  const placed = [...Map.groupBy(train, ({ id }) => userOf(id))].flatMap(([user, examples]) => {
    const sequences = user === undefined ? undefined : placeByNumber(user, examples);
    if (!sequences) unplaced.push(examples);
    return sequences ?? [];
  });
  return [...placed, ...stitch(unplaced.flat())];
}

function windowOf({ history, relevant }: Example): string[] {
  return [...history, ...relevant.keys()];
}

/** `undefined` if the numbers cannot be the positions of the targets in one user's history. */
function placeByNumber(user: string, examples: readonly Example[]): RecoveredSequence[] | undefined {
  const startOf = ({ id, history }: Example): number =>
    Number(id.slice(user.length + 1)) - 1 - history.length;
  if (!examples.map(startOf).every((start) => Number.isSafeInteger(start) && start >= 0)) return undefined;
  const runs: { start: number; items: string[]; examples: string[] }[] = [];
  for (const example of examples.toSorted((a, b) => startOf(a) - startOf(b))) {
    const start = startOf(example);
    let run = runs.at(-1);
    if (!run || start > run.start + run.items.length) runs.push(run = { start, items: [], examples: [] });
    for (const [at, item] of windowOf(example).entries()) {
      if ((run.items[start - run.start + at] ??= item) !== item) return undefined;
    }
    run.examples.push(example.id);
  }
  return runs.map(({ items, examples }) => ({ user, items, examples }));
}

/** Chains windows greedily, the longest overlaps first. A chain is named after its first example. */
function stitch(examples: readonly Example[]): RecoveredSequence[] {
  const windows = examples.map(windowOf);
  const { next, overlaps } = link(windows);
  return range(windows.length).filter((first) => overlaps[first] === 0).map((first) => {
    const chain = [first];
    for (let at = next[first]; at >= 0; at = next[at]) chain.push(at);
    return {
      user: examples[first].id,
      items: chain.flatMap((at) => windows[at].slice(overlaps[at])),
      examples: chain.map((at) => examples[at].id),
    };
  });
}

/** Each window's successor or -1, and how many items it shares with its predecessor. */
function link(windows: readonly (readonly string[])[]): { next: Int32Array; overlaps: Int32Array } {
  const next = new Int32Array(windows.length).fill(-1);
  const overlaps = new Int32Array(windows.length);
  /** For the first and the last window of a chain, the one at its other end. */
  const otherEnd = Int32Array.from(windows.keys());
  const hashOf = sliceHasher(windows);
  const longestFirst = range(windows.length).sort((a, b) => windows[b].length - windows[a].length);
  let count = 0;
  for (let size = windows[longestFirst[0]]?.length ?? 0; size >= 2; size--) {
    while (count < windows.length && windows[longestFirst[count]].length >= size) count++;
    const long = longestFirst.slice(0, count);
    // A user's first window can be shorter than the least overlap. It is then the start of a longer one.
    const isShort = size < MIN_OVERLAP;
    const heads = long.filter((at) => overlaps[at] === 0 && !(isShort && windows[at].length === size));
    const byStart = Map.groupBy(heads, (at) => hashOf(at, 0, size));
    for (const tail of long) {
      const from = windows[tail].length - size;
      if (next[tail] >= 0 || (isShort && from > 0)) continue;
      const matches = byStart.get(hashOf(tail, from, size)) ?? [];
      const found = matches.findLastIndex((head) =>
        head !== otherEnd[tail] && windows[tail].slice(from).every((item, i) => item === windows[head][i])
      );
      if (found < 0) continue;
      const [head] = matches.splice(found, 1);
      const [first, last] = [otherEnd[tail], otherEnd[head]];
      [next[tail], overlaps[head], otherEnd[first], otherEnd[last]] = [head, size, last, first];
    }
  }
  return { next, overlaps };
}

/** A rolling hash, which gives that of any slice of a window in constant time. */
function sliceHasher(
  windows: readonly (readonly string[])[],
): (window: number, from: number, size: number) => number {
  const numbers = new Map<string, number>();
  const powers = [1];
  const prefixes = windows.map((items) => {
    const hashes = new Int32Array(items.length + 1);
    items.forEach((item, at) => {
      hashes[at + 1] = Math.imul(hashes[at], HASH_BASE) + numbers.getOrInsert(item, numbers.size + 1);
      powers[at + 1] ??= Math.imul(powers[at], HASH_BASE);
    });
    return hashes;
  });
  return (window, from, size) =>
    (prefixes[window][from + size] - Math.imul(prefixes[window][from], powers[size])) | 0;
}
