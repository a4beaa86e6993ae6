import { stopwatch } from "../base/stopwatch.ts";
import type { Config } from "../configs/config.ts";
import type { StepRecord } from "../monitoring/events.ts";
import type { Example } from "../ranking/example.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { TrainingStage } from "../ranking/stages.ts";
import type { Plan } from "./plan.ts";
import type { Journal } from "./report/journal.ts";
import { rounded, stepRecord, type StepResult } from "./report/step_record.ts";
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

  /** The stage's batches of `examples` that are still to be taken. */
  *remaining(stage: TrainingStage, examples: readonly Example[]): Iterable<Batch> {
    const { position } = this.state;
    if (position.stage !== stage) return;
    const { config, kind, steps } = this.#plan;
    const schedule = new Schedule(stage, config, examples, steps[stage]);
    for (const batch of schedule.after(position.step)) {
      if (this.#hasStalled()) {
        return this.notice(
          `${stage} ${batch.step - 1}: stopping, since validation was best at step ${
            this.chosen[stage]?.step
          }.`,
        );
      }
      yield augmented(batch, kind, config);
    }
  }

  /** Shows `work`, which takes no steps, as the stage "encode". */
  async encoding<T>(work: (onProgress: (done: number, total: number) => void) => Promise<T>): Promise<T> {
    const { journal } = this.#records;
    const result = await work((done, total) => journal.encoded(done, total));
    this.state.seconds.encode = (this.state.seconds.encode ?? 0) + this.#lap();
    journal.returnTo(this.state.position, this.#plan.steps);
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
    if (result.scored) this.#records.journal.sample(result.scored);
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
    const score = scoreOf(stage, metrics, this.#plan.config);
    const eligible = choose && (step > 0 || this.#plan.config.validation.keep_start);
    if (eligible && score >= (this.chosen[stage]?.score ?? -Infinity)) {
      this.chosen[stage] = { weights: await this.#learner.keep(), step, score };
    }
    this.state.validations.push({ stage, step, metrics });
    this.#records.journal.validation({ stage, step, metrics });
    return { validation: metrics, validation_seconds: rounded(this.#spend()) };
  }

  async #finish(
    record: StepRecord,
    scored: Scored | undefined,
    validate: Validate | undefined,
    choose: boolean,
  ): Promise<void> {
    const { config, steps } = this.#plan;
    this.state.unvalidated = record;
    const validated = await (validate && this.validate(validate, choose));
    delete this.state.unvalidated;
    this.#records.journal.step({ ...record, ...validated }, scored);
    const isLast = record.step === steps[record.stage] || this.#hasStalled();
    if (isLast || record.step % config.checkpoint.every === 0) await this.#checkpoint();
  }

  /** Whether a supervised stage has used up `validation.patience`. */
  #hasStalled(): boolean {
    const { stage, step } = this.state.position;
    const { every, patience = Infinity } = this.#plan.config.validation;
    return stage !== "rl" && step - (this.chosen[stage]?.step ?? step) >= every * patience;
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

/** Always finite, so that it can be stored as JSON and so that a stage always chooses something. */
function scoreOf(stage: TrainingStage, metrics: Metrics, { validation }: Config): number {
  const score = stage === "rl" ? metrics[validation.metric] : -metrics.loss;
  return Number.isFinite(score) ? score : -Number.MAX_VALUE;
}
