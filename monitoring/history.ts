import { mean } from "../base/lists.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Validation } from "../ranking/report.ts";
import type { TrainingStage } from "../ranking/stages.ts";
import { Curve } from "./curve.ts";
import type { Baselines, GroupSample, StepRecord } from "./events.ts";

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

/** The latest steps of a stage. One step's figures jump about, so every display shows the means of these. */
export class RecentSteps {
  stage?: TrainingStage;
  #steps: Metrics[] = [];

  add(record: StepRecord): void {
    const earlier = record.stage === this.stage ? this.#steps.slice(1 - RECENT_STEPS) : [];
    [this.stage, this.#steps] = [record.stage, [...earlier, stepMetrics(record)]];
  }

  /** Of each metric that has a finite value. */
  get means(): Metrics {
    const finite = this.#steps.flatMap(Object.entries).filter(([, value]) => Number.isFinite(value));
    const byName = Map.groupBy(finite, ([name]) => name);
    return Object.fromEntries([...byName].map(([name, all]) => [name, mean(all.map(([, value]) => value))]));
  }
}

export class StageHistory {
  readonly steps: Curve = new Curve();
  readonly validations: Curve = new Curve();
  readonly totals: Map<string, number> = new Map();
  /** The latest step and its metrics. */
  step = 0;
  metrics: Metrics = {};
  validation?: Validation;
  readonly recent: RecentSteps = new RecentSteps();

  addStep(record: StepRecord): void {
    this.step = record.step;
    this.metrics = stepMetrics(record);
    this.steps.add(record.step, this.metrics);
    this.recent.add(record);
    for (const [name, value] of Object.entries(this.metrics)) {
      if (ADDITIVE.test(name)) this.totals.set(name, (this.totals.get(name) ?? 0) + value);
    }
  }

  addValidation(validation: Validation): void {
    this.validation = validation;
    this.validations.add(validation.step, validation.metrics);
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
  baselines: Baselines = {};

  /** A flat group (all advantages zero) shows little, so it replaces the current one only when that is old. */
  addGroup(group: GroupSample): void {
    const isFlat = group.completions.every(({ slate, rank }) => !slate.advantage && !rank.advantage);
    if (!this.group || !isFlat || group.step - this.group.step >= RECENT_STEPS) this.group = group;
  }

  addNotice(message: string): void {
    if (this.notices.push({ time: new Date(), message }) > MAX_NOTICES) this.notices.shift();
  }
}
