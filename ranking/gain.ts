import { sum } from "../base/lists.ts";

/** The grade earned at each of the first `cutoff` positions. An item earns once; a repeat still uses a position. */
export function gains(
  names: readonly string[],
  relevant: ReadonlyMap<string, number>,
  cutoff: number,
): number[] {
  const seen = new Set<string>();
  return names.slice(0, cutoff).map((name) => {
    const gain = seen.has(name) ? 0 : relevant.get(name) ?? 0;
    seen.add(name);
    return gain;
  });
}

/** How many distinct relevant items the first `cutoff` names hold. */
export function hits(
  names: readonly string[],
  relevant: ReadonlyMap<string, number>,
  cutoff = Infinity,
): number {
  return gains(names, relevant, cutoff).filter((gain) => gain > 0).length;
}

/** NDCG with linear gains, against the best order of `ideal`. */
export function ndcg(names: readonly string[], ideal: ReadonlyMap<string, number>, cutoff: number): number {
  const best = [...ideal.values()].sort((a, b) => b - a).slice(0, cutoff);
  return ratio(discounted(gains(names, ideal, cutoff)), discounted(best));
}

/** A quotient that is 0 when there is nothing to divide by. */
export function ratio(part: number, whole: number): number {
  return whole === 0 ? 0 : part / whole;
}

function discounted(gains: readonly number[]): number {
  return sum(gains.map((gain, position) => gain / Math.log2(position + 2)));
}
