import { printable } from "../base/text.ts";

export interface Skipped {
  readonly reason: string;
  count: number;
  /** Where it first happened. */
  readonly first: string;
}

/** What an import read, skipped and guessed. */
export interface ImportReport {
  readonly read: readonly string[];
  readonly skipped: readonly Skipped[];
  readonly notes: readonly string[];
}

export function formatSummary({ read, skipped, notes }: ImportReport): string {
  return [
    ...read.map((line) => `read     ${line}`),
    ...(skipped.length === 0 ? ["nothing"] : skipped.map(describeSkipped)).map((line) => `skipped  ${line}`),
    ...notes.map((line) => `note     ${line}`),
  ].map(printable).join("\n");
}

export class Summary implements ImportReport {
  readonly read: string[] = [];
  /** Whether the source may be the public set that its kind is named after. */
  credited = true;
  /** Whether pools are in a retriever's order. */
  ranked = false;
  labelled = true;
  readonly #notes: string[] = [];
  readonly #skipped = new Map<string, Skipped>();
  readonly #guessed = new Map<string, Skipped>();

  /** `reason` names the kind, as in "rows without a user". */
  skip(reason: string, first = "", count = 1): void {
    add(this.#skipped, reason, first, count);
  }

  /** The same for what is kept, but read by a guess. */
  guess(reason: string, first = ""): void {
    add(this.#guessed, reason, first, 1);
  }

  note(...notes: readonly string[]): void {
    this.#notes.push(...notes);
  }

  get notes(): string[] {
    return [...this.#guesses, ...this.#notes];
  }

  get #guesses(): string[] {
    return [...this.#guessed.values()].map(describeSkipped);
  }

  get skipped(): Skipped[] {
    return [...this.#skipped.values()];
  }

  /** A sentence for an error, since what was skipped is often why too little is left. */
  explain(): string {
    const listed = (label: string, lines: string[]): string =>
      lines.length === 0 ? "" : ` ${label}: ${lines.join("; ")}.`;
    return listed("Skipped", this.skipped.map(describeSkipped)) + listed("Note", this.#guesses);
  }
}

function add(counts: Map<string, Skipped>, reason: string, first: string, count: number): void {
  const known = counts.get(reason);
  if (known) known.count += count;
  else if (count > 0) counts.set(reason, { reason, count, first: printable(first) });
}

function describeSkipped({ reason, count, first }: Skipped): string {
  return `${reason}: ${formatCount(count)}${first && ` (first at ${first})`}`;
}

export function formatCount(count: number): string {
  return count.toLocaleString("en-US");
}
