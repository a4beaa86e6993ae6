import { stopwatch } from "../base/stopwatch.ts";
import type { TrainingStage } from "../monitoring/events.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Checkpoints } from "./checkpoints.ts";
import type { Journal } from "./journal.ts";
import type { LearnerClient } from "./learner_client.ts";
import type { Plan } from "./plan.ts";
import type { Batch } from "./schedule.ts";
import { isAfter, type RunState } from "./state.ts";
import { type Outcome, stepRecord, tidy } from "./step_record.ts";

/** Measures the weights after `step` on the validation split. */
type Validate = (step: number) => Promise<Metrics>;

/** What outlives a restart of the learner. */
export interface Records {
  readonly journal: Journal;
  readonly checkpoints: Checkpoints;
}

/** Moves the run's state on from step to step, with validations and checkpoints where they are due. */
export class Progress {
  readonly state: RunState;
  readonly #plan: Plan;
  readonly #learner: LearnerClient;
  readonly #records: Records;
  readonly #lap = stopwatch();

  constructor(state: RunState, plan: Plan, learner: LearnerClient, records: Records) {
    this.state = state;
    this.#plan = plan;
    this.#learner = learner;
    this.#records = records;
    records.journal.returnTo(state.position, plan.steps);
  }

  get chosen(): RunState["chosen"] {
    return this.state.chosen;
  }

  /** Moves to the start of `stage` if it has steps and none was taken, and says whether it did. */
  enter(stage: TrainingStage): boolean {
    const start = { stage, step: 0 };
    if (this.#plan.steps[stage] === 0 || isAfter(this.state.position, start)) return false;
    this.state.position = start;
    this.#records.journal.reach(stage, 0, this.#plan.steps[stage]);
    return true;
  }

  remaining(stage: TrainingStage): Iterable<Batch> {
    const { position } = this.state;
    return position.stage === stage ? this.#plan.schedules[stage].after(position.step) : [];
  }

  async record(outcome: Outcome, validate?: Validate): Promise<void> {
    const { stage, step } = outcome.batch;
    const { config, steps } = this.#plan;
    const isDue = (every: number): boolean => step % every === 0 || step === steps[stage];
    const record = stepRecord(outcome, this.#spend());
    this.state.position = { stage, step };
    const validated = validate && isDue(config.validation.every) ? await this.validate(validate) : undefined;
    this.#records.journal.step({ ...record, ...validated }, outcome);
    if (isDue(config.checkpoint.every)) await this.#checkpoint();
  }

  /** Validates the present weights, and keeps them unless the stage has seen better. */
  async validate(measure: Validate): Promise<{ validation: Metrics; validation_seconds: number }> {
    const { stage, step } = this.state.position;
    const metrics = await measure(step);
    const merit = meritOf(stage, metrics);
    const eligible = step > 0 || this.#plan.config.validation.keep_start;
    if (eligible && merit >= (this.chosen[stage]?.merit ?? -Infinity)) {
      this.chosen[stage] = { weights: await this.#learner.keep(), step, merit };
    }
    this.state.validations.push({ stage, step, metrics });
    this.#records.journal.validation({ stage, step, metrics });
    return { validation: metrics, validation_seconds: tidy(this.#spend()) };
  }

  async #checkpoint(): Promise<void> {
    this.#records.journal.flush();
    await this.#records.checkpoints.save(this.state, (dir) => this.#learner.saveState(dir));
    this.#spend();
  }

  /** Books the time since the last call to the present stage. */
  #spend(): number {
    const seconds = this.#lap();
    this.state.seconds[this.state.position.stage] += seconds;
    return seconds;
  }
}

/** Always finite, so that it can be stored as JSON and so that a stage always chooses something. */
function meritOf(stage: TrainingStage, metrics: Metrics): number {
  const merit = stage === "rl" ? metrics["ndcg@5"] : -metrics.loss;
  return Number.isFinite(merit) ? merit : -Number.MAX_VALUE;
}
