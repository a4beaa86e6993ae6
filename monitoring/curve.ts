import { chunks } from "../base/lists.ts";
import type { Metrics } from "../ranking/metrics.ts";

/** More than a chart has room for. Even, so that points can be merged in pairs. */
export const MAX_POINTS = 400;

interface Point {
  /** The last step that it covers, and how many it covers. */
  step: number;
  size: number;
  readonly totals: Map<string, { sum: number; count: number }>;
}

/** Metrics by step, in bounded memory: when it is full, neighbours merge into their mean. */
export class Curve {
  #points: Point[] = [];
  #width = 1;

  /** How many rows are averaged into a full point. */
  get width(): number {
    return this.#width;
  }

  get isEmpty(): boolean {
    return this.#points.length === 0;
  }

  /** Steps must rise. A value that is not finite is left out. */
  add(step: number, metrics: Metrics): void {
    const point = this.#currentPoint();
    point.step = step;
    point.size++;
    for (const [name, value] of Object.entries(metrics)) {
      if (Number.isFinite(value)) accumulate(point, name, value, 1);
    }
  }

  /** One metric's mean at each point that has it, by the point's last step. */
  trace(name: string): Trace {
    const trace = new Map<number, number>();
    for (const { step, totals } of this.#points) {
      const total = totals.get(name);
      if (total) trace.set(step, total.sum / total.count);
    }
    return trace;
  }

  #currentPoint(): Point {
    const last = this.#points.at(-1);
    if (last && last.size < this.#width) return last;
    if (this.#points.length === MAX_POINTS) this.#halve();
    const point = { step: 0, size: 0, totals: new Map() };
    this.#points.push(point);
    return point;
  }

  #halve(): void {
    this.#points = chunks(this.#points, 2).map(([first, second]) => {
      for (const [name, { sum, count }] of first.totals) accumulate(second, name, sum, count);
      return { ...second, size: first.size + second.size };
    });
    this.#width *= 2;
  }
}

/** Values by step. */
export type Trace = ReadonlyMap<number, number>;

function accumulate({ totals }: Point, name: string, sum: number, count: number): void {
  const total = totals.get(name);
  if (!total) return void totals.set(name, { sum, count });
  total.sum += sum;
  total.count += count;
}
