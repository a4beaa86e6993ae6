import { mean, sum } from "../../base/lists.ts";
import type { RunStart, RunStatus, StepRecord } from "../../monitoring/events.ts";
import { TRAINING_STAGES, type TrainingStage } from "../../ranking/stages.ts";
import { expectedRlSteps } from "../step/early_stopping.ts";

/** A stage's pace is judged by this many of its latest steps. */
const PACE_STEPS = 100;
/** The test runs the models of the warm start and of RL, and has each complete its rankings. */
const TESTED_PASSES = 3;

/**
 * Estimates the time until the whole run ends. A stage that has not begun is taken to cost as much for each sequence
 * as the latest stage did, and the test as much for each example as validation.
 */
export class TimeLeft {
  /** What the baselines took on the validation split. */
  baselineSeconds = 0;
  #validationSeconds = 0;
  #latest?: StepRecord;
  #paces: number[] = [];

  constructor(private readonly run: Pick<RunStart, "config" | "data" | "validated" | "steps">) {}

  add(record: StepRecord): void {
    const earlier = record.stage === this.#latest?.stage ? this.#paces.slice(1 - PACE_STEPS) : [];
    this.#paces = [...earlier, record.step_seconds + (record.validation_seconds ?? 0)];
    this.#validationSeconds = record.validation_seconds ?? this.#validationSeconds;
    this.#latest = record;
  }

  /**
   * `undefined` until there is something to judge by.
   * @param spent The seconds since the stage began. Encoding and the test, which take no steps, go by them.
   */
  at({ stage, step, steps }: Pick<RunStatus, "stage" | "step" | "steps">, spent: number): number | undefined {
    const extrapolated = step > 0 ? spent * (steps - step) / step : undefined;
    if (stage === "done") return undefined;
    if (stage === "test") return Math.max(extrapolated ?? 0, this.#testSeconds - spent) || undefined;
    if (stage === "encode") return extrapolated && extrapolated + this.#after(this.#latest?.stage);
    return this.#latest && (steps - step) * this.#stepSeconds(stage) + this.#after(stage);
  }

  /** The stages after `stage`, and the test. */
  #after(stage?: TrainingStage): number {
    const later = stage ? TRAINING_STAGES.slice(TRAINING_STAGES.indexOf(stage) + 1) : [];
    const steps = { ...this.run.steps, rl: expectedRlSteps(0, this.run.steps.rl, this.run.config) };
    return sum(later.map((one) => steps[one] * this.#stepSeconds(one))) + this.#testSeconds;
  }

  #stepSeconds(stage: TrainingStage): number {
    const { pretrain, warm_start, train, rollout } = this.run.config;
    const sequences = {
      "pretrain": pretrain.batch_size,
      "warm-start": warm_start.batch_size,
      "rl": train.prompts_per_step * rollout.group_size,
    };
    return mean(this.#paces) * sequences[stage] / sequences[this.#latest?.stage ?? stage];
  }

  get #testSeconds(): number {
    const { validated, data: { examples: { test } } } = this.run;
    return (this.baselineSeconds + TESTED_PASSES * this.#validationSeconds) * test / Math.max(1, validated);
  }
}
