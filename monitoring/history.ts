import { sum } from "../base/lists.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Validation } from "../ranking/report.ts";
import type { TrainingStage } from "../ranking/stages.ts";
import { Curve } from "./curve.ts";
import type { GroupSample, StepRecord } from "./events.ts";

/** Headline figures are means over this many of the latest steps. */
export const RECENT_STEPS = 20;
const MAX_NOTICES = 50;

/** The metrics that add up over a run, unlike a loss or a share. */
const ADDITIVE =
  /^(examples|reward_calls|reward_failures|shortened_prompts|cut_off_completions|.*tokens|.*_seconds)$/;

/** A step's metrics under their names in metrics.jsonl. `applied` becomes 0 or 1. */
export function stepMetrics(record: StepRecord): Metrics {
  const numeric = Object.entries(record)
    .filter(([name, value]) => name !== "step" && (typeof value === "number" || typeof value === "boolean"));
  return Object.fromEntries(numeric.map(([name, value]) => [name, Number(value)]));
}

export class StageHistory {
  readonly steps: Curve = new Curve();
  readonly validations: Curve = new Curve();
  readonly totals: Map<string, number> = new Map();
  /** The latest step and its metrics. */
  step = 0;
  metrics: Metrics = {};
  validation?: Validation;
  readonly #recent: Metrics[] = [];

  addStep(record: StepRecord): void {
    this.step = record.step;
    this.metrics = stepMetrics(record);
    this.steps.add(record.step, this.metrics);
    if (this.#recent.push(this.metrics) > RECENT_STEPS) this.#recent.shift();
    for (const [name, value] of Object.entries(this.metrics)) {
      if (ADDITIVE.test(name)) this.totals.set(name, (this.totals.get(name) ?? 0) + value);
    }
  }

  addValidation(validation: Validation): void {
    this.validation = validation;
    this.validations.add(validation.step, validation.metrics);
  }

  /** NaN if no recent step had a finite value. */
  recentMean(name: string): number {
    const values = this.#recent.map((metrics) => metrics[name]).filter(Number.isFinite);
    return sum(values) / values.length;
  }
}

export interface Notice {
  readonly time: Date;
  readonly message: string;
}

/** What a run has reported so far, in memory that does not grow with its length. */
export class History {
  readonly stages: Readonly<Record<TrainingStage, StageHistory>> = {
    "pretrain": new StageHistory(),
    "warm-start": new StageHistory(),
    "rl": new StageHistory(),
  };
  readonly notices: Notice[] = [];
  group?: GroupSample;

  /** A flat group (all advantages zero) shows little, so it replaces the current one only when that is old. */
  addGroup(group: GroupSample): void {
    const isFlat = group.completions.every(({ slate, rank }) => !slate.advantage && !rank.advantage);
    if (!this.group || !isFlat || group.step - this.group.step >= RECENT_STEPS) this.group = group;
  }

  addNotice(message: string): void {
    if (this.notices.push({ time: new Date(), message }) > MAX_NOTICES) this.notices.shift();
  }
}
