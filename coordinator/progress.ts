import { stopwatch } from "../base/stopwatch.ts";
import type { Config } from "../configs/config.ts";
import type { TrainingStage } from "../monitoring/events.ts";
import type { Example } from "../ranking/example.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Checkpoints } from "./checkpoints.ts";
import type { Journal } from "./journal.ts";
import type { LearnerClient } from "./learner_client.ts";
import type { Plan } from "./plan.ts";
import { type Batch, Schedule, withShuffledPools } from "./schedule.ts";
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

  /** The stage's batches of `examples` that are still to be taken. */
  *remaining(stage: TrainingStage, examples: readonly Example[]): Iterable<Batch> {
    const { position } = this.state;
    if (position.stage !== stage) return;
    const { config, dataset, steps } = this.#plan;
    const { every, patience = Infinity } = config.validation;
    // Only a language model sees the order of a pool.
    const isShuffled = config.model.policy === "language" && !dataset.ranked;
    for (
      const batch of new Schedule(stage, config, examples, steps[stage]).after(
        position.step,
      )
    ) {
      const [done, best = done] = [batch.step - 1, this.chosen[stage]?.step];
      if (stage !== "rl" && done - best >= every * patience) {
        return this.notice(`${stage} ${done}: stopping, since validation was best at step ${best}.`);
      }
      yield isShuffled ? withShuffledPools(batch) : batch;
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
  async record(outcome: Outcome, validate?: Validate, { choose = true } = {}): Promise<void> {
    const { stage, step } = outcome.batch;
    const { config, steps } = this.#plan;
    const isDue = (every: number): boolean => step % every === 0 || step === steps[stage];
    const record = stepRecord(outcome, this.#spend(), config);
    this.state.position = { stage, step };
    const validated = validate && (!choose || isDue(config.validation.every))
      ? await this.validate(validate, choose)
      : undefined;
    this.#records.journal.step({ ...record, ...validated }, outcome);
    if (isDue(config.checkpoint.every)) await this.#checkpoint();
  }

  /** Validates the present weights, and keeps them unless the stage has seen better. */
  async validate(
    measure: Validate,
    choose = true,
  ): Promise<{ validation: Metrics; validation_seconds: number }> {
    const { stage, step } = this.state.position;
    const metrics = await measure(step);
    const merit = meritOf(stage, metrics, this.#plan.config);
    const eligible = choose && (step > 0 || this.#plan.config.validation.keep_start);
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
function meritOf(stage: TrainingStage, metrics: Metrics, { validation }: Config): number {
  const merit = stage === "rl" ? metrics[validation.metric ?? "ndcg@5"] : -metrics.loss;
  return Number.isFinite(merit) ? merit : -Number.MAX_VALUE;
}
