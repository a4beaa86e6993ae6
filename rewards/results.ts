/** A line for each call that was answered, so that none is paid for twice. */
import { Buffer } from "node:buffer";
import { statSync } from "node:fs";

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

export function appendResult(path: string, result: Result): void {
  append(path, JSON.stringify(result) + "\n");
}

/** Ends a line that a crash tore, so that it cannot swallow the next one. */
export function endTornLine(path: string): void {
  const size = sizeOf(path);
  if (size > 0 && bytesOf(path, size - 1, 1).toString() !== "\n") append(path, "\n");
}

/** Deno's `appendFileSync` would make the file writable by all. */
function append(path: string, text: string): void {
  Deno.writeTextFileSync(path, text, { append: true });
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

  /** Reads the whole lines that other processes have appended. */
  refresh(): void {
    while (this.path && this.#bytesRead < sizeOf(this.path)) {
      const bytes = bytesOf(this.path, this.#bytesRead, READ_BYTES);
      const end = bytes.lastIndexOf("\n") + 1;
      if (end === 0) return;
      for (const line of bytes.toString("utf8", 0, end).split("\n")) this.#addLine(line);
      this.#bytesRead += end;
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

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

function bytesOf(path: string, start: number, most: number): Buffer {
  using file = Deno.openSync(path);
  file.seekSync(start, Deno.SeekMode.Start);
  const bytes = Buffer.alloc(Math.min(most, file.statSync().size - start));
  return bytes.subarray(0, file.readSync(bytes) ?? 0);
}
