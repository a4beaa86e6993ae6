import { appendFileSync, closeSync, fsyncSync, openSync, truncateSync } from "node:fs";
import { readFile } from "node:fs/promises";
import type { StepRecord } from "../../monitoring/events.ts";
import { isAfter, type Position } from "./state.ts";

/** metrics.jsonl: one line for each step. */
export class MetricsLog implements Disposable {
  readonly #file: number;

  /** Opens the log at `position`, and gives its lines up to there. Later ones, and a torn one, are dropped. */
  static async open(path: string, position: Position): Promise<{ log: MetricsLog; history: StepRecord[] }> {
    const log = new MetricsLog(path);
    const history: StepRecord[] = [];
    let size = 0;
    const bytes = await readFile(path);
    for (let end; (end = bytes.indexOf("\n", size)) !== -1; size = end + 1) {
      const record = parseLine(bytes.toString("utf8", size, end));
      if (record && isAfter(record, position)) break;
      if (record) history.push(record);
    }
    truncateSync(path, size);
    return { log, history };
  }

  private constructor(path: string) {
    this.#file = openSync(path, "a");
  }

  append(record: StepRecord): void {
    appendFileSync(this.#file, JSON.stringify(record) + "\n");
  }

  /** Call before a checkpoint, so that a power cut cannot leave a gap before it. */
  flush(): void {
    fsyncSync(this.#file);
  }

  [Symbol.dispose](): void {
    closeSync(this.#file);
  }
}

function parseLine(line: string): StepRecord | undefined {
  try {
    return JSON.parse(line) ?? undefined;
  } catch {
    return undefined;
  }
}
