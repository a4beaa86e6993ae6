/** How a chart looks: its scales, axes and strokes, in uPlot's terms. */
import type uPlot from "uplot";
import { formatValue } from "../view/format.ts";
import type { Chart, Unit } from "../view/view.ts";

const AXIS_FONT = "11px system-ui, sans-serif";
const WHOLE_STEPS = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].flatMap((power) =>
  [1, 2, 5].map((digit) => digit * 10 ** power)
);
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
/** A line with more points than this is drawn without dots. */
const MAX_DOTS = 40;

export type Values = readonly (number | null)[];

/** A line or a level, with its entry in the legend. */
export interface Stroke {
  readonly label: string;
  readonly color: string;
  readonly dash: number[];
  readonly isLevel: boolean;
  readonly noisy: boolean;
  readonly values: Values;
}

export function plotOptions(
  { unit, fromZero }: Chart,
  strokes: readonly Stroke[],
): Omit<uPlot.Options, "width" | "height"> {
  return {
    padding: [14, 16, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false } },
    scales: {
      x: { time: false, range: (_, min, max) => [min, min < max ? max : min + 1] },
      y: { range: (_, min, max) => verticalRange(min, max, unit, fromZero) },
    },
    axes: axesOf(unit),
    series: [{}, ...strokes.flatMap(seriesOf)],
  };
}

function seriesOf({ color, dash, isLevel, noisy }: Stroke): uPlot.Series[] {
  const stroke = (): string => themed(color);
  const isSparse = (plot: uPlot, series: number): boolean =>
    [...plot.data[series]].filter((value) => value !== null).length <= (noisy ? 1 : MAX_DOTS);
  return [
    { stroke: () => `${stroke()}38`, width: 1, spanGaps: true, points: { show: false } },
    {
      stroke,
      width: isLevel ? 1 : 2,
      ...isLevel && { paths: levelPath },
      dash: dash.map((length) => length * devicePixelRatio),
      spanGaps: true,
      points: { show: !isLevel && isSparse, size: 6, fill: stroke },
    },
  ];
}

/** From edge to edge, so that a level shows even while there is only one step. */
function levelPath(plot: uPlot, series: number): uPlot.Series.Paths {
  const y = Math.round(plot.valToPos(plot.data[series][0] ?? 0, "y", true));
  return { stroke: new Path2D(`M ${plot.bbox.left} ${y} h ${plot.bbox.width}`) };
}

function axesOf(unit: Unit): uPlot.Axis[] {
  const common = { font: AXIS_FONT, stroke: () => themed("--muted"), ticks: { show: false }, gap: 6 };
  const label = (value: number): string =>
    unit === "percent"
      ? `${formatValue(100 * value)}%`
      : value >= 1e4
      ? COMPACT.format(value)
      : formatValue(value, unit);
  return [
    {
      ...common,
      size: 24,
      grid: { show: false },
      incrs: WHOLE_STEPS,
      values: (_, steps) => steps.map((step) => step < 1e4 ? step : COMPACT.format(step)),
    },
    {
      ...common,
      space: 32,
      size: (_, labels) => 14 + 6.5 * Math.max(3, ...(labels ?? []).map(({ length }) => length)),
      grid: { stroke: () => themed("--line"), width: 1 },
      values: (_, values) => values.map(label),
    },
  ];
}

function verticalRange(
  min: number | null,
  max: number | null,
  unit: Unit,
  fromZero = false,
): uPlot.Range.MinMax {
  if (min === null || max === null) return [0, 1];
  const low = fromZero ? Math.min(0, min) : min;
  const margin = 0.08 * (max - low) || Math.abs(max) * 0.1 || 1;
  return [
    low >= 0 ? Math.max(0, low - margin) : low - margin,
    Math.min(max + margin, unit === "percent" ? 1 : Infinity),
  ];
}

export function markChosen(plot: uPlot, step: number | undefined): void {
  if (step === undefined) return;
  const { ctx, bbox: { top, height, left, width } } = plot;
  const x = plot.valToPos(step, "x", true);
  if (x < left - 1 || x > left + width + 1) return;
  const isLeft = x < left + width / 2;
  ctx.save();
  ctx.fillStyle = themed("--neutral");
  ctx.fillRect(x, top, devicePixelRatio, height);
  ctx.fillStyle = themed("--muted");
  [ctx.textAlign, ctx.textBaseline] = [isLeft ? "left" : "right", "bottom"];
  ctx.fillText("chosen", x, top);
  ctx.restore();
}

/** A canvas cannot read custom properties for itself. */
function themed(property: string): string {
  return getComputedStyle(document.documentElement).getPropertyValue(property);
}
