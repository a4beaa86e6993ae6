/** A line for each call that was answered, so that none is paid for twice. */
import { Buffer } from "node:buffer";
import { appendFileSync, closeSync, openSync, readSync, statSync } from "node:fs";

export interface Result {
  /** A hash of all that the reply depends on. */
  readonly key: string;
  /** The run or command that made the call, and what for. */
  readonly by: string;
  readonly for: string;
  readonly reply: unknown;
}

/** Where results are kept, and the name that this process's calls are counted under. */
export interface ResultsFile {
  readonly path: string;
  readonly by: string;
}

export const RESULTS_FILE = "rewards.jsonl";

const READ_BYTES = 2 ** 24;

/** The line break comes first, so that a line that a crash tore cannot swallow the next one. */
export function appendResult(path: string, result: Result): void {
  appendFileSync(path, "\n" + JSON.stringify(result));
}

/** The replies so far. Without a path, they last as long as the process. */
export class Results {
  readonly #replies = new Map<string, unknown>();
  readonly #calls = new Map<string, number>();
  #bytesRead = 0;

  constructor(readonly path: string | undefined, readonly by: string) {}

  has(key: string): boolean {
    return this.#replies.has(key);
  }

  get(key: string): unknown {
    return this.#replies.get(key);
  }

  add({ key, by, for: purpose, reply }: Result): void {
    if (this.#replies.has(key)) return;
    this.#replies.set(key, reply);
    if (by === this.by) this.#calls.set(purpose, this.calls(purpose) + 1);
  }

  /** How many calls this run has paid for in all its launches: for one purpose, or for all. */
  calls(purpose?: string): number {
    if (purpose !== undefined) return this.#calls.get(purpose) ?? 0;
    return this.#calls.values().reduce((total, count) => total + count, 0);
  }

  /** Reads what other processes have appended. */
  refresh(): void {
    const size = this.path && statSync(this.path, { throwIfNoEntry: false })?.size;
    if (!size) return;
    const file = openSync(this.path!, "r");
    try {
      // The last line may still be growing, so it is read again next time.
      for (let lineStart = 1; lineStart > 0; this.#bytesRead += lineStart) {
        const bytes = Buffer.alloc(Math.min(READ_BYTES, Math.max(0, size - this.#bytesRead)));
        readSync(file, bytes, 0, bytes.length, this.#bytesRead);
        for (const line of bytes.toString().split("\n")) this.#addLine(line);
        lineStart = Math.max(0, bytes.lastIndexOf("\n"));
      }
    } finally {
      closeSync(file);
    }
  }

  #addLine(line: string): void {
    try {
      if (line) this.add(JSON.parse(line));
    } catch {
      // A torn line's call is made again.
    }
  }
}
