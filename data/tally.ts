import { printable } from "../base/text.ts";

export interface Skipped {
  readonly reason: string;
  count: number;
  /** Where it first happened. */
  readonly first: string;
}

/** What an import read and what it left out, to tell the user. */
export class Tally {
  readonly read: string[] = [];
  readonly notes: string[] = [];
  /** Whether the source may be the public set that its kind is named after. */
  credited = true;
  readonly #skipped = new Map<string, Skipped>();

  /** `reason` names the kind, as in "rows without a user". */
  skip(reason: string, first = "", count = 1): void {
    const known = this.#skipped.get(reason);
    if (known) known.count += count;
    else if (count > 0) this.#skipped.set(reason, { reason, count, first: printable(first) });
  }

  get skipped(): Skipped[] {
    return [...this.#skipped.values()];
  }

  /** A sentence for an error, since what was skipped is often why too little is left. */
  explain(): string {
    return this.#skipped.size === 0 ? "" : ` Skipped: ${this.skipped.map(describeSkipped).join("; ")}.`;
  }
}

export function describeSkipped({ reason, count, first }: Skipped): string {
  return `${reason}: ${formatCount(count)}${first && ` (first at ${first})`}`;
}

export function formatCount(count: number): string {
  return count.toLocaleString("en-US");
}
