import { printable } from "../base/text.ts";
import { unitOf } from "../monitoring/view/charts.ts";
import { formatFixed, metricLabel } from "../monitoring/view/format.ts";
import type { Example } from "../ranking/example.ts";
import { Bootstrap } from "./bootstrap.ts";
import { type Lead, type MethodResult, observe, type Row } from "./results.ts";

/** The lead on `preferred`, or on another metric if some method lacks that. Sweeps do not count. */
export function findLead(
  rows: readonly Row[],
  results: readonly MethodResult[],
  { examples, units }: { examples: readonly Example[]; units: readonly number[] },
  preferred: string,
): Lead | undefined {
  const methods = rows.filter(({ setting }) => !setting);
  const metric = [preferred, "ndcg@5", "reward"].find((name) => methods.every((row) => name in row.metrics));
  if (metric === undefined || methods.length < 2) return undefined;
  const [leader, runnerUp] = methods.sort((a, b) => b.metrics[metric].mean - a.metrics[metric].mean);
  const [first, second] = [leader, runnerUp].map((row) =>
    observe(results[rows.indexOf(row)], examples)[metric]
  );
  const difference = new Bootstrap(first.length, units).difference(first, second);
  return { metric, leader: leader.method, runnerUp: runnerUp.method, difference };
}

/** Who leads, and whether beyond noise. */
export function leadText({ metric, leader, runnerUp, difference: { mean, low, high } }: Lead): string {
  const [first, second, label] = [printable(leader), printable(runnerUp), metricLabel(metric)];
  if (low === 0 && high === 0) return `${first} and ${second} are level on ${label}.`;
  const isPercent = unitOf(metric) === "percent";
  const show = (value: number): string => isPercent ? formatFixed(100 * value, 1) : formatFixed(value, 3);
  return `${first} leads on ${label}, ${show(mean)}${isPercent ? " points" : ""} ahead of ${second}. ` +
    `That is ${low > 0 ? "beyond" : "within"} noise: the 95% interval is ${show(low)} to ${show(high)}.`;
}
