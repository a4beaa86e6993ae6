import { stopwatch } from "../base/stopwatch.ts";
import type { StepRecord } from "../monitoring/events.ts";
import type { Example } from "../ranking/example.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { TrainingStage } from "../ranking/stages.ts";
import type { Rewards } from "../rewards/rewards.ts";
import type { Plan } from "./plan.ts";
import type { Journal } from "./report/journal.ts";
import { rounded, stepRecord, type StepResult } from "./report/step_record.ts";
import { expectedRlSteps, hasStalled, scoreOf } from "./step/early_stopping.ts";
import type { LearnerClient } from "./step/learner_client.ts";
import { augmented, type Batch, Schedule } from "./step/schedule.ts";
import type { Scored } from "./step/scoring.ts";
import type { Checkpoints } from "./storage/checkpoints.ts";
import { isAfter, type Position, type RunState } from "./storage/state.ts";

/** Measures the weights after `step` on the validation split. */
type Validate = (step: number) => Promise<Metrics>;

/** What survives a restart of the learner. */
export interface Records {
  readonly journal: Journal;
  readonly checkpoints: Checkpoints;
  readonly rewards: Pick<Rewards, "choosingMetric">;
}

/** Moves the run's state on from step to step, with validations and checkpoints where they are due. */
export class Progress {
  readonly state: RunState;
  readonly #plan: Plan;
  readonly #learner: LearnerClient;
  readonly #records: Records;
  readonly #lap = stopwatch();
  #checkpointed: Position;

  constructor(state: RunState, plan: Plan, learner: LearnerClient, records: Records) {
    this.state = state;
    this.#plan = plan;
    this.#learner = learner;
    this.#records = records;
    this.#checkpointed = state.position;
    records.journal.returnTo(state.position, this.#expected);
  }

  get chosen(): RunState["chosen"] {
    return this.state.chosen;
  }

  /** Moves to the start of `stage` if it has steps and none was taken, and says whether it did. */
  enter(stage: TrainingStage): boolean {
    const start = { stage, step: 0 };
    if (this.#plan.steps[stage] === 0 || isAfter(this.state.position, start)) return false;
    this.state.position = start;
    this.#records.journal.reach(stage, 0, this.#expected[stage]);
    return true;
  }

  /** Whether validation has ended the present stage. */
  get hasStalled(): boolean {
    return hasStalled(this.state, this.#plan.config);
  }

  /** The stage's batches of `examples` that are still to be taken. */
  *remaining(stage: TrainingStage, examples: readonly Example[]): Iterable<Batch> {
    const { position } = this.state;
    if (position.stage !== stage) return;
    const { config, kind, steps } = this.#plan;
    const schedule = new Schedule(stage, config, examples, steps[stage]);
    for (const batch of schedule.after(position.step)) {
      if (this.hasStalled) return;
      yield augmented(batch, kind, config);
    }
  }

  /** Shows `work`, which takes no steps, as the stage "encode". */
  async encoding<T>(work: (onProgress: (done: number, total: number) => void) => Promise<T>): Promise<T> {
    const { journal } = this.#records;
    const result = await work((done, total) => journal.encoded(done, total));
    this.state.seconds.encode = (this.state.seconds.encode ?? 0) + this.#lap();
    journal.returnTo(this.state.position, this.#expected);
    return result;
  }

  notice(message: string): void {
    this.#records.journal.notice(message);
  }

  /** @param options.choose If false, `validate` runs now, whatever `validation.every` says, and chooses no weights. */
  async record(result: StepResult, validate?: Validate, { choose = true } = {}): Promise<void> {
    const { stage, step } = result.batch;
    const { config, steps } = this.#plan;
    const record = stepRecord(result, this.#spend(), config);
    this.state.position = { stage, step };
    // Now, since a checkpoint that is taken during the validation does not keep the groups.
    if (result.scored) this.#records.journal.sample(result.scored, steps.rl);
    const isDue = !choose || step % config.validation.every === 0 || step === steps[stage];
    await this.#finish(record, result.scored, isDue ? validate : undefined, choose);
  }

  /** Does the validation that a stop cut short, if that was in `stage`. */
  async catchUp(stage: TrainingStage, validate: Validate, { choose = true } = {}): Promise<void> {
    const record = this.state.unvalidated;
    if (record?.stage === stage) await this.#finish(record, undefined, validate, choose);
  }

  /** A checkpoint of the last finished step, unless there is one. */
  async checkpointIfBehind(): Promise<void> {
    const { position } = this.state;
    if (position.step > 0 && isAfter(position, this.#checkpointed)) await this.#checkpoint();
  }

  /** Validates the present weights, and keeps them unless the stage has seen better. */
  async validate(
    measure: Validate,
    choose = true,
  ): Promise<{ validation: Metrics; validation_seconds: number }> {
    const { stage, step } = this.state.position;
    const metrics = await measure(step);
    const validation = {
      stage,
      step,
      metrics,
      ...stage === "rl" && { metric: this.#records.rewards.choosingMetric },
    };
    const score = scoreOf(validation);
    const eligible = choose && (step > 0 || this.#plan.config.validation.keep_start);
    if (eligible && score >= (this.chosen[stage]?.score ?? -Infinity)) {
      this.chosen[stage] = { weights: await this.#learner.keep(), step, score };
    }
    this.state.validations.push(validation);
    this.#records.journal.validation(validation);
    if (stage === "rl") this.#records.journal.reach(stage, step, this.#expected.rl);
    return { validation: metrics, validation_seconds: rounded(this.#spend()) };
  }

  async #finish(
    record: StepRecord,
    scored: Scored | undefined,
    validate: Validate | undefined,
    choose: boolean,
  ): Promise<void> {
    const { config, steps } = this.#plan;
    const { stage, step } = record;
    this.state.unvalidated = record;
    const validated = await (validate && this.validate(validate, choose));
    delete this.state.unvalidated;
    this.#records.journal.step({ ...record, ...validated }, scored);
    const isEarly = step < steps[stage] && this.hasStalled;
    if (isEarly) {
      this.notice(
        `${stage} ${step}: stopping, since validation was best at step ${this.chosen[stage]?.step}.`,
      );
    }
    if (isEarly || step === steps[stage] || step % config.checkpoint.every === 0) await this.#checkpoint();
  }

  /** The steps of each stage, as far as they can be foreseen. */
  get #expected(): Plan["steps"] {
    const [{ steps, config }, { stage, step }] = [this.#plan, this.state.position];
    if (stage !== "rl") return steps;
    return { ...steps, rl: this.hasStalled ? step : expectedRlSteps(step, steps.rl, config) };
  }

  async #checkpoint(): Promise<void> {
    this.#records.journal.flush();
    await this.#records.checkpoints.save(this.state, (dir) => this.#learner.saveState(dir));
    this.#checkpointed = this.state.position;
    this.#spend();
  }

  /** Adds the time since the last call to the present stage. */
  #spend(): number {
    const seconds = this.#lap();
    this.state.seconds[this.state.position.stage] += seconds;
    return seconds;
  }
}
