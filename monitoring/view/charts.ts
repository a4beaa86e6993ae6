import { CUTOFFS, isMeasure } from "../../ranking/metrics.ts";
import type { Curve, Trace } from "../curve.ts";
import type { Baselines } from "../events.ts";
import { metricLabel } from "./format.ts";
import type { Chart, Line, Unit } from "./view.ts";

/** Each phase keeps its colour on every chart. */
export const COLORS = { slate: 0, rank: 1, model: 2, second: 3, third: 4, fourth: 5, fifth: 6 } as const;

/** The fractions that tell a model's quality, in the order of a menu. The first that a run has is its headline. */
export const QUALITY_METRICS: readonly string[] = [
  "reader_f1",
  ...["ndcg", "recall", "precision", "hit"].flatMap((name) =>
    CUTOFFS.toReversed().map((cutoff) => `${name}@${cutoff}`)
  ),
];

/** Rewards and a reward's own measures are plain numbers. Every other metric of quality is a fraction. */
export function unitOf(metric: string): Unit {
  return metric.endsWith("reward") || (isMeasure(metric) && metric !== "reader_f1") ? "number" : "percent";
}

/** Each row's value of `metric`, if it has one. */
export function strongestFirst(rows: Baselines, metric: string): { label: string; value: number }[] {
  return Object.entries(rows).filter(([, metrics]) => metric in metrics)
    .map(([label, metrics]) => ({ label, value: metrics[metric] })).sort((a, b) => b.value - a.value);
}

export interface Series extends Omit<Line, "values"> {
  readonly trace: Trace;
}

export type ChartOptions = Partial<Pick<Chart, "unit" | "fromZero" | "levels" | "chosen">>;

/** A metric that is logged at every step. */
export function perStep(
  curve: Curve,
  name: string,
  color: number,
  label: string = metricLabel(name),
): Series {
  return { label, color, noisy: true, trace: curve.trace(name) };
}

/** A validation metric, which is drawn without smoothing. */
export function validated(curve: Curve, name: string, color: number, label?: string): Series {
  return { ...perStep(curve, name, color, label), noisy: false };
}

/** Puts the series that have any points on one axis of steps. */
export function chartOf(series: readonly Series[], options: ChartOptions = {}): Chart {
  const drawn = series.filter(({ trace }) => trace.size > 0);
  const steps = [...new Set(drawn.flatMap(({ trace }) => [...trace.keys()]))].sort((a, b) => a - b);
  const lines = drawn.map(({ trace, ...line }) => ({
    ...line,
    values: steps.map((step) => short(trace.get(step))),
  }));
  return { kind: "chart", unit: "number", levels: [], ...options, steps, lines };
}

/** Five digits are more than a chart shows, and cut the JSON to a third. */
function short(value: number | undefined): number | null {
  return value !== undefined && Number.isFinite(value) ? Number(value.toPrecision(5)) : null;
}
