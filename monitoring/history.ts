import { sum } from "../base/lists.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Validation } from "../ranking/report.ts";
import type { TrainingStage } from "../ranking/stages.ts";
import { Curve } from "./curve.ts";
import type { GroupSample, StepRecord } from "./events.ts";

/** Headline figures are means over this many of the latest steps. */
export const RECENT_STEPS = 20;
const MAX_NOTICES = 50;

/** The measures that add up over a run, unlike a loss or a share. */
const ADDITIVE = /^(examples|reward_failures|shortened_prompts|cut_off_completions|.*tokens|.*_seconds)$/;

/** A step's measures under their names in metrics.jsonl. `applied` becomes 0 or 1. */
export function measuresOf(record: StepRecord): Metrics {
  const measures: Record<string, number> = {};
  for (const [name, value] of Object.entries(record)) {
    const isMeasure = name !== "step" && (typeof value === "number" || typeof value === "boolean");
    if (isMeasure) measures[name] = Number(value);
  }
  return measures;
}

export class StageHistory {
  readonly steps: Curve = new Curve();
  readonly validations: Curve = new Curve();
  readonly totals: Map<string, number> = new Map();
  /** The latest step and its measures. */
  step = 0;
  measures: Metrics = {};
  validation?: Validation;
  readonly #recent: Metrics[] = [];

  addStep(record: StepRecord): void {
    this.step = record.step;
    this.measures = measuresOf(record);
    this.steps.add(record.step, this.measures);
    if (this.#recent.push(this.measures) > RECENT_STEPS) this.#recent.shift();
    for (const [name, value] of Object.entries(this.measures)) {
      if (ADDITIVE.test(name)) this.totals.set(name, (this.totals.get(name) ?? 0) + value);
    }
  }

  addValidation(validation: Validation): void {
    this.validation = validation;
    this.validations.add(validation.step, validation.metrics);
  }

  /** NaN if no recent step had a finite value. */
  recentMean(name: string): number {
    const values = this.#recent.map((measures) => measures[name]).filter(Number.isFinite);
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

  /** A group without advantages shows little, so it replaces one that has them only when that has grown old. */
  addGroup(group: GroupSample): void {
    const isFlat = group.completions.every(({ slate, rank }) => !slate.advantage && !rank.advantage);
    if (!this.group || !isFlat || group.step - this.group.step >= RECENT_STEPS) this.group = group;
  }

  addNotice(message: string): void {
    if (this.notices.push({ time: new Date(), message }) > MAX_NOTICES) this.notices.shift();
  }
}
