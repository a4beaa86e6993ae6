import { messageOf } from "../../base/errors.ts";
import { stopwatch } from "../../base/stopwatch.ts";
import { printable } from "../../base/text.ts";
import type { Baselines, Observer, RunStart, RunStatus, StepRecord } from "../../monitoring/events.ts";
import { RecentSteps } from "../../monitoring/history.ts";
import type { Report, Validation } from "../../ranking/report.ts";
import { type RunStage, TRAINING_STAGES, type TrainingStage } from "../../ranking/stages.ts";
import type { Scored } from "../step/scoring.ts";
import { isAfter, type Position } from "../storage/state.ts";
import type { StepLog } from "../storage/step_log.ts";
import { completionsRecord, firstGroup } from "./step_record.ts";
import { TimeLeft } from "./time_left.ts";

/** This many steps in a row without a gradient are worth a warning. */
const FLAT_STEPS = 10;
/** completions.jsonl has a group of this many steps at most. */
const SAMPLED_STEPS = 200;

interface Logs {
  readonly metrics: StepLog<StepRecord>;
  readonly completions: StepLog<Position>;
}

/** How far the run is. */
export type RunProgress = Pick<
  RunStatus,
  "stage" | "step" | "steps" | "remainingSeconds" | "metrics" | "recent" | "validation"
>;

/** Tells metrics.jsonl and the observers of each step once, though the run may take a step again after a fault. */
export class Journal implements AsyncDisposable {
  readonly #logs: Logs;
  readonly #observers: Set<Observer>;
  readonly #started: Observer[] = [];
  readonly #warned = new Set<string>();
  readonly #recent = new RecentSteps();
  #current: Omit<RunProgress, "recent"> = {
    stage: "pretrain",
    step: 0,
    steps: 0,
    metrics: {},
    validation: {},
  };
  #stageSince = 0;
  #timeLeft?: TimeLeft;
  #testExamples = 0;
  /** How much of the test's present step is done. */
  #answered = 0;
  #lastValidation: Position;
  #flatSteps = 0;

  constructor(logs: Logs, position: Position, observers: readonly Observer[]) {
    this.#logs = logs;
    this.#observers = new Set(observers);
    this.#lastValidation = position;
  }

  /** The test's steps are unlike each other and may each take hours, so its progress is told as a share of its examples. */
  get current(): RunProgress {
    const { stage, step, steps } = this.#current;
    const share = Math.min(1, (step + this.#answered) / steps);
    const shown = stage === "test"
      ? { ...this.#current, step: Math.floor(share * this.#testExamples), steps: this.#testExamples }
      : this.#current;
    const remainingSeconds = this.#timeLeft?.at(shown, (performance.now() - this.#stageSince) / 1000);
    return { ...shown, recent: this.#recent.stage === stage ? this.#recent.means : {}, remainingSeconds };
  }

  /** An observer that cannot start stops the run, since nothing is lost yet. */
  async start(run: RunStart): Promise<void> {
    this.#timeLeft = new TimeLeft(run);
    this.#testExamples = run.data.examples.test;
    for (const record of run.history) this.#remember(record);
    for (const observer of this.#observers) {
      this.#started.push(observer);
      await observer.start?.(run);
    }
  }

  /** A run that has yet to begin stands at its first stage with steps. */
  returnTo({ stage, step }: Position, steps: Readonly<Record<TrainingStage, number>>): void {
    const shown = step > 0 ? stage : TRAINING_STAGES.find((stage) => steps[stage] > 0) ?? stage;
    this.reach(shown, step, steps[shown]);
  }

  reach(stage: RunStage, step: number, steps: number): void {
    if (stage !== this.#current.stage) this.#stageSince = performance.now();
    this.#answered = 0;
    const carried = stage === this.#current.stage ? this.#current : { metrics: {}, validation: {} };
    this.#current = { ...carried, stage, step, steps };
  }

  /** `done` of `total` texts have been encoded. */
  encoded(done: number, total: number): void {
    if (done === 0) this.#stageSince = performance.now();
    this.reach("encode", done, total);
  }

  /** `share` of a pass over examples has been answered. */
  answered(share: number): void {
    this.#answered = Math.max(this.#answered, share);
  }

  /** Shows the baselines that `validate` measures. */
  async baselines(validate: () => Promise<Baselines>): Promise<void> {
    const lap = stopwatch();
    const rows = await validate();
    if (this.#timeLeft) this.#timeLeft.baselineSeconds = lap();
    this.#tell((observer) => observer.baselines?.(rows));
  }

  step(record: StepRecord, scored?: Scored): void {
    const metrics = Object.fromEntries(Object.entries(record).filter(([, value]) => Number.isFinite(value)));
    this.#current = { ...this.#current, step: record.step, metrics };
    if (!this.#logs.metrics.append(record)) return;
    this.#remember(record);
    this.#tell((observer) => observer.step?.(record));
    if (scored) this.#tell((observer) => observer.group?.(firstGroup(scored)));
    this.#warnAbout(record, scored?.scores.flatMap(({ failures }) => failures) ?? []);
  }

  /** @param steps The most that RL may take. */
  sample(scored: Scored, steps: number): void {
    if ((scored.batch.step - 1) % Math.ceil(steps / SAMPLED_STEPS) > 0) return;
    this.#logs.completions.append(completionsRecord(scored));
  }

  validation(validation: Validation): void {
    this.#current = { ...this.#current, validation: validation.metrics };
    if (!isAfter(validation, this.#lastValidation)) return;
    this.#lastValidation = validation;
    this.#tell((observer) => observer.validation?.(validation));
  }

  notice(message: string): void {
    this.#tell((observer) => observer.notice?.(printable(message)));
  }

  /** A warning that may have several lines, such as a traceback. */
  warn(message: string): void {
    for (const line of `warning: ${message}`.split("\n")) this.notice(line);
  }

  flush(): void {
    this.#logs.metrics.flush();
    this.#logs.completions.flush();
  }

  async finish(report: Report): Promise<void> {
    for (const observer of this.#observers) {
      await Promise.try(() => observer.finish?.(report)).catch((error) => this.#drop(observer, error));
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.#started.map((observer) => Promise.try(() => observer.close?.())));
  }

  #remember(record: StepRecord): void {
    this.#recent.add(record);
    this.#timeLeft?.add(record);
  }

  #warnAbout(record: StepRecord, failures: readonly string[]): void {
    const warn = (kind: string, message: string): void => {
      if (!this.#warned.has(kind)) this.warn(message);
      this.#warned.add(kind);
    };
    this.#flatSteps = record.flat_groups === 1 ? this.#flatSteps + 1 : 0;
    if (this.#flatSteps >= Math.min(FLAT_STEPS, this.#current.steps)) {
      warn(
        "flat",
        `for ${this.#flatSteps} steps, every completion of a group earned the same, so nothing is being learned. ` +
          "Try a longer warm start, rollout.grammar = true or a higher rollout.temperature.",
      );
    }
    if (!record.applied) {
      warn(
        `skip ${record.stage}`,
        `${record.stage} step ${record.step} was not finite and was skipped. If more follow, lower the learning rate.`,
      );
    }
    if (failures.length > 0) {
      warn("reward", `some completions get no reward (reward_failures counts them). ${failures[0]}`);
    }
    if (record.shortened_prompts) {
      warn("shortened", "some prompts were shortened to fit (shortened_prompts counts them).");
    }
    if (record.cut_off_completions) {
      warn(
        "cut off",
        "some completions were cut off at rollout.max_tokens (cut_off_completions counts them).",
      );
    }
  }

  #tell(call: (observer: Observer) => void): void {
    for (const observer of this.#observers) {
      try {
        call(observer);
      } catch (error) {
        this.#drop(observer, error);
      }
    }
  }

  /** Training is worth more than its display. */
  #drop(observer: Observer, error: unknown): void {
    this.#observers.delete(observer);
    this.notice(`warning: an observer failed and was dropped: ${messageOf(error)}`);
  }
}
