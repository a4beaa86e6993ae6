/** How well each item is selling at a moment, which tells of seasons, new items and discontinued ones. */
import { chunks } from "../../../base/lists.ts";
import { type Example, userOf, type UserSequence } from "../../../ranking/example.ts";
import type { Interactions } from "./interactions.ts";

/** A half-life is the time in which the log's last rows came, as a share of all. So it suits any unit of time. */
const HALF_LIVES = { short: 0.03, long: 0.3 };
/** The half-lives are taken from about this many rows. */
const SAMPLE_SIZE = 100_000;
/** Training examples share a trend with the others of their period. */
const PERIODS = 10;

/** Each item's share of the latest rows, on a logarithmic scale. All zeros for a log without times. */
export type Trend = Readonly<Record<keyof typeof HALF_LIVES, Float32Array>>;

/** Gives the trend of `size` items from the rows before a moment. */
export function trendsOf({ rows, times }: Interactions, size: number): (before: number) => Trend {
  if (!times) return () => ({ short: new Float32Array(size), long: new Float32Array(size) });
  const stride = Math.ceil(rows.length / SAMPLE_SIZE);
  const sample = times.filter((_, at) => at % stride === 0 && rows[at] >= 0).sort();
  const trend = (before: number, share: number): Float32Array => {
    const end = sample[sample.length - 1];
    const halfLife = end - sample[Math.floor((1 - share) * sample.length)] || 1;
    const now = Math.min(before, end);
    const counts = new Float32Array(size);
    let total = 0;
    rows.forEach((row, at) => {
      if (row < 0 || times[at] >= before) return;
      const weight = Math.exp(Math.LN2 * Math.min(0, times[at] - now) / halfLife);
      counts[row] += weight;
      total += weight;
    });
    return counts.map((count) => Math.log1p(3 * size * count / (total || 1)) / 2);
  };
  return (before) => ({ short: trend(before, HALF_LIVES.short), long: trend(before, HALF_LIVES.long) });
}

/**
 * The trend that each of `examples` would have met, by id: that at the start of its period. The trend at the log's
 * end says little of earlier orders, so training would learn to ignore it.
 * @param sequences Hold the examples' answers, and so their times.
 */
export function trendsAtAnswers(
  examples: readonly Example[],
  sequences: readonly UserSequence[],
  trendBefore: (time: number) => Trend,
): (id: string) => Trend | undefined {
  const timesOf = new Map(sequences.map(({ user, times }) => [user, times]));
  const timed = examples.flatMap(({ id, historyTimes = [] }) => {
    const last = historyTimes.at(-1) ?? Infinity;
    const time = timesOf.get(userOf(id) ?? "")?.find((time) => time > last);
    return time === undefined ? [] : { id, time };
  }).sort((a, b) => a.time - b.time);
  const periods = chunks(timed, Math.ceil(timed.length / PERIODS) || 1);
  const starts = new Map(periods.flatMap((period) => period.map(({ id }) => [id, period[0].time])));
  const trends = new Map<number, Trend>();
  return (id) => starts.has(id) ? trends.getOrInsertComputed(starts.get(id)!, trendBefore) : undefined;
}
