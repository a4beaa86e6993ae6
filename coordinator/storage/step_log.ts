import { appendFileSync, closeSync, fsyncSync, openSync, truncateSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { jsonLine } from "../../base/text.ts";
import { isAfter, type Position } from "./state.ts";

/** A JSON Lines file with at most one line for each step, such as metrics.jsonl. */
export class StepLog<Line extends Position> implements Disposable {
  readonly #file: number;
  #last: Position;

  /** Opens the log at `position`, and gives its lines up to there. Later ones, and a torn one, are dropped. */
  static async open<Line extends Position>(
    path: string,
    position: Position,
  ): Promise<{ log: StepLog<Line>; history: Line[] }> {
    const log = new StepLog<Line>(path, position);
    const history: Line[] = [];
    let size = 0;
    const bytes = await readFile(path);
    for (let end; (end = bytes.indexOf("\n", size)) !== -1; size = end + 1) {
      const record = parseLine<Line>(bytes.toString("utf8", size, end));
      if (record && isAfter(record, position)) break;
      if (record) history.push(record);
    }
    truncateSync(path, size);
    return { log, history };
  }

  private constructor(path: string, position: Position) {
    this.#last = position;
    this.#file = openSync(path, "a");
  }

  /** Says whether the step is new. One that is taken again after a fault keeps its line. */
  append(record: Line): boolean {
    if (!isAfter(record, this.#last)) return false;
    appendFileSync(this.#file, jsonLine(record) + "\n");
    this.#last = record;
    return true;
  }

  /** Call before a checkpoint, so that a power cut cannot leave a gap before it. */
  flush(): void {
    fsyncSync(this.#file);
  }

  [Symbol.dispose](): void {
    closeSync(this.#file);
  }
}

function parseLine<Line>(line: string): Line | undefined {
  try {
    return JSON.parse(line) ?? undefined;
  } catch {
    return undefined;
  }
}
