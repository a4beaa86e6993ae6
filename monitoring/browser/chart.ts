import uPlot from "uplot";
import { formatValue } from "../view/format.ts";
import type { Chart } from "../view/view.ts";
import { colorProperty, element, paletteRound, setText, styled, type Widget } from "./dom.ts";
import { markChosen, plotOptions, type Stroke, type Values } from "./plot.ts";

const HEIGHT = 190;
const DASHES = [[], [7, 4], [2, 3], [9, 3, 2, 3], [1, 6]];
/** The strongest level is solid, in the colour of the text. The others are dashed, in any colour but the model's. */
const LEVEL_COLORS = [3, 4, 5, 6, 7, 1, 0];

/** A line chart. Hovering reads it, dragging zooms, and the legend hides and shows lines. */
export class ChartWidget implements Widget<Chart> {
  readonly #canvas = element("div", "plot");
  readonly #legend = element("div", "legend");
  readonly root: HTMLElement = element("div", "", this.#canvas, this.#legend);
  readonly #resizer = new ResizeObserver(() => this.#plot?.setSize(this.#size()));
  readonly #theme = matchMedia("(prefers-color-scheme: dark)");
  readonly #repaint = (): void => this.#plot?.redraw(false, true);
  /** The labels of the lines that the reader has hidden. */
  readonly #hidden = new Set<string>();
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
    const data = [chart.steps, ...strokes.flatMap(columnsOf)] as uPlot.AlignedData;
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
        ...plotOptions(this.#chart, this.#strokes),
        hooks: { setCursor: [() => this.#read()], draw: [(plot) => markChosen(plot, this.#chart.chosen)] },
      },
      data,
      this.#canvas,
    );
    this.#strokes.forEach(({ label }, index) => this.#hidden.has(label) && this.#setShown(index, false));
  }

  #setShown(index: number, show: boolean): void {
    this.#legend.children[index].ariaPressed = String(show);
    for (const series of [2 * index + 1, 2 * index + 2]) this.#plot?.setSeries(series, { show });
  }

  #key({ label, color, dash }: Stroke, index: number): HTMLElement {
    const swatch = styled(element("i"), { color: `var(${color})`, dashes: dashPattern(dash) });
    const key = element("button", "", swatch, label, this.#readouts[index + 1]);
    key.ariaPressed = "true";
    key.addEventListener("click", () => {
      if (!this.#hidden.delete(label)) this.#hidden.add(label);
      this.#setShown(index, !this.#hidden.has(label));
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
      color: index === 0 ? "--text" : colorProperty(LEVEL_COLORS[(index - 1) % LEVEL_COLORS.length]),
      dash: index === 0 ? [] : DASHES[1 + (index - 1) % (DASHES.length - 1)],
      isLevel: true,
      noisy: false,
      values: steps.map(() => value),
    })),
  ];
}

/** Each stroke is two of uPlot's series: a faint one, and over it the line to follow. */
function columnsOf({ values, noisy }: Stroke): Values[] {
  return noisy ? [values, smoothed(values)] : [values.map(() => null), values];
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

/** The colour stops that draw `dash` in a legend's swatch. */
function dashPattern(dash: readonly number[]): string {
  let end = 0;
  const stops = dash.map((length, index) =>
    `${index % 2 ? "transparent" : "var(--color)"} 0 ${end += length}px`
  );
  return stops.join(", ") || "var(--color) 0 1px";
}
