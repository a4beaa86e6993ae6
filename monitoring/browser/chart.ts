import uPlot from "uplot";
import { formatValue } from "../view/format.ts";
import type { Chart, Unit } from "../view/view.ts";
import { colorProperty, element, paletteRound, setText, styled, type Widget } from "./dom.ts";

const HEIGHT = 190;
const AXIS_FONT = "11px system-ui, sans-serif";
const DASHES = [[], [7, 4], [2, 3], [9, 3, 2, 3], [1, 6]];
const WHOLE_STEPS = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].flatMap((power) =>
  [1, 2, 5].map((digit) => digit * 10 ** power)
);
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
/** A line with more points than this is drawn without dots. */
const MAX_DOTS = 40;

type Values = readonly (number | null)[];

/** A line or a level, with its entry in the legend. */
interface Stroke {
  readonly label: string;
  readonly color: string;
  readonly dash: number[];
  readonly isLevel: boolean;
  readonly noisy: boolean;
  readonly values: Values;
}

/** A line chart. Hovering reads it, dragging zooms, and the legend hides and shows lines. */
export class ChartWidget implements Widget<Chart> {
  readonly #canvas = element("div", "plot");
  readonly #legend = element("div", "legend");
  readonly root: HTMLElement = element("div", "", this.#canvas, this.#legend);
  readonly #resizer = new ResizeObserver(() => this.#plot?.setSize(this.#size()));
  readonly #theme = matchMedia("(prefers-color-scheme: dark)");
  readonly #repaint = (): void => this.#plot?.redraw(false, true);
  #plot?: uPlot;
  #chart!: Chart;
  #strokes: Stroke[] = [];
  #readouts: HTMLElement[] = [];

  constructor() {
    this.#resizer.observe(this.#canvas);
    this.#theme.addEventListener("change", this.#repaint);
  }

  show(chart: Chart): void {
    const [strokes, before] = [strokesOf(chart), this.#strokes];
    const isSame = strokes.length === before.length &&
      strokes.every(({ label }, i) => label === before[i].label);
    const zoom = this.#zoom();
    [this.#chart, this.#strokes] = [chart, strokes];
    // Each stroke is two series: what was measured, and over it the line to follow.
    const series = strokes.flatMap((
      { values, noisy },
    ) => [noisy ? values : values.map(() => null), noisy ? smoothed(values) : values]);
    const data = [chart.steps, ...series] as uPlot.AlignedData;
    if (this.#plot && isSame) this.#plot.setData(data, !zoom);
    else this.#build(data);
    if (zoom) this.#plot?.setScale("x", zoom);
    this.#read();
  }

  destroy(): void {
    this.#resizer.disconnect();
    this.#theme.removeEventListener("change", this.#repaint);
    this.#plot?.destroy();
  }

  #size(): { width: number; height: number } {
    return { width: this.#canvas.clientWidth || 300, height: HEIGHT };
  }

  #zoom(): { min: number; max: number } | undefined {
    const { min, max } = this.#plot?.scales.x ?? {};
    if (typeof min !== "number" || typeof max !== "number") return undefined;
    const { steps } = this.#chart;
    return min > steps[0] || max < steps[steps.length - 1] ? { min, max } : undefined;
  }

  #build(data: uPlot.AlignedData): void {
    const { unit, fromZero } = this.#chart;
    this.#plot?.destroy();
    this.#readouts = [element("span", "at"), ...this.#strokes.map(() => element("b"))];
    this.#legend.replaceChildren(
      ...this.#strokes.map((stroke, index) => this.#key(stroke, index)),
      this.#readouts[0],
    );
    this.#canvas.role = "img";
    this.#canvas.ariaLabel = `By step: ${this.#strokes.map(({ label }) => label).join(", ")}`;
    this.#plot = new uPlot(
      {
        ...this.#size(),
        padding: [14, 12, 0, 0],
        legend: { show: false },
        cursor: { y: false, points: { show: false } },
        scales: {
          x: { time: false, range: (_, min, max) => [min, min < max ? max : min + 1] },
          y: { range: (_, min, max) => verticalRange(min, max, unit, fromZero) },
        },
        axes: axesOf(unit),
        series: [{}, ...this.#strokes.flatMap(seriesOf)],
        hooks: { setCursor: [() => this.#read()], draw: [(plot) => markChosen(plot, this.#chart.chosen)] },
      },
      data,
      this.#canvas,
    );
  }

  #key({ label, color, dash }: Stroke, index: number): HTMLElement {
    const swatch = styled(element("i"), { color: `var(${color})`, dashes: dashPattern(dash) });
    const key = element("button", "", swatch, label, this.#readouts[index + 1]);
    key.ariaPressed = "true";
    key.addEventListener("click", () => {
      const show = key.ariaPressed !== "true";
      key.ariaPressed = String(show);
      for (const series of [2 * index + 1, 2 * index + 2]) this.#plot?.setSeries(series, { show });
    });
    return key;
  }

  /** The legend gives the measured values at the pointer, or else the latest. */
  #read(): void {
    const { steps, unit } = this.#chart;
    const at = this.#plot?.cursor.idx ?? steps.length - 1;
    setText(this.#readouts[0], `step ${formatValue(steps[at])}`);
    this.#strokes.forEach(({ values }, index) => {
      const value = values.findLast((value, i) => i <= at && value !== null);
      setText(this.#readouts[index + 1], typeof value === "number" ? formatValue(value, unit) : "–");
    });
  }
}

function strokesOf({ lines, levels, steps }: Chart): Stroke[] {
  return [
    ...lines.map((line) => ({
      ...line,
      color: colorProperty(line.color),
      dash: DASHES[paletteRound(line.color) % DASHES.length],
      isLevel: false,
    })),
    ...levels.map(({ label, value }, index) => ({
      label,
      color: "--muted",
      dash: DASHES[1 + index % (DASHES.length - 1)],
      isLevel: true,
      noisy: false,
      values: steps.map(() => value),
    })),
  ];
}

/** A centred moving average, whose window narrows toward the start so that it does not blunt an early fall. */
function smoothed(values: Values): Values {
  const reach = Math.floor(values.length / 25);
  return values.map((value, index) => {
    const half = Math.min(reach, index);
    const near = values.slice(index - half, index + half + 1).filter((other) => other !== null);
    return value === null ? null : near.reduce((total, other) => total + other) / near.length;
  });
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
      dash: dash.map((length) => length * devicePixelRatio),
      spanGaps: true,
      points: { show: !isLevel && isSparse, size: 6, fill: stroke },
    },
  ];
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

function markChosen(plot: uPlot, step: number | undefined): void {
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

/** The colour stops that draw `dash` in a legend's swatch. */
function dashPattern(dash: readonly number[]): string {
  let end = 0;
  const stops = dash.map((length, index) =>
    `${index % 2 ? "transparent" : "var(--color)"} 0 ${end += length}px`
  );
  return stops.join(", ") || "var(--color) 0 1px";
}
