import { appendFileSync, closeSync, mkdirSync, openSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { sum } from "../base/lists.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Report, Validation } from "../ranking/report.ts";
import { fileHeader, scalarRecord } from "./event_file.ts";
import type { RunStart, StepRecord } from "./events.ts";
import { stepMetrics } from "./history.ts";

/** TensorBoard reads the files whose name holds `tfevents`, in the order of their names. */
const OUR_FILE = /^events\.out\.tfevents\.\d+\.fgrpo$/;
/** A long history is written this many steps at a time, so that heartbeats go out meanwhile. */
const REPLAY_STEPS = 1000;

/** A run's one event file. */
export class EventLog implements Disposable {
  readonly #file: number;

  /** Replaces an earlier launch's file, which may hold steps that this one takes again. */
  constructor(dir: string) {
    mkdirSync(dir, { recursive: true });
    for (const name of readdirSync(dir)) if (OUR_FILE.test(name)) rmSync(join(dir, name));
    this.#file = openSync(join(dir, `events.out.tfevents.${Date.now()}.fgrpo`), "a");
  }

  /** Writes what came before this launch. Wall times are counted back from now, as if the run had not paused. */
  async begin({ history, validations }: Pick<RunStart, "history" | "validations">): Promise<void> {
    let time = now() - sum(history.map(durationOf));
    appendFileSync(this.#file, fileHeader(time));
    const times = new Map<string, number>();
    for (const [index, record] of history.entries()) {
      if (record.step === 1) times.set(`${record.stage} 0`, time);
      this.step(record, time += durationOf(record));
      if (record.validation) times.set(`${record.stage} ${record.step}`, time);
      if (index % REPLAY_STEPS === 0) await setImmediate();
    }
    for (const past of validations) this.validation(past, times.get(`${past.stage} ${past.step}`));
  }

  step(record: StepRecord, time: number = now()): void {
    this.#write(time, record.step, record.stage, stepMetrics(record));
  }

  validation({ stage, step, metrics }: Validation, time: number = now()): void {
    this.#write(time, step, `${stage}-validation`, metrics);
  }

  test({ test }: Report): void {
    for (const [method, metrics] of Object.entries(test)) this.#write(now(), 0, `test/${method}`, metrics);
  }

  [Symbol.dispose](): void {
    closeSync(this.#file);
  }

  #write(time: number, step: number, prefix: string, metrics: Metrics): void {
    appendFileSync(this.#file, scalarRecord(time, step, prefix, metrics));
  }
}

function now(): number {
  return Date.now() / 1000;
}

function durationOf({ step_seconds, validation_seconds = 0 }: StepRecord): number {
  return step_seconds + validation_seconds;
}
