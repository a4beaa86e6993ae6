import type { UserSequence } from "../../../ranking/example.ts";
import type { ItemCatalogue } from "./catalogue.ts";

/** Called now and then by long work, with the share that is done. It lets the process answer, or throws to stop the work. */
export type Pause = (share: number) => void | Promise<void>;

/** A loop over items or users pauses after this many. */
export const PAUSE_EVERY = 1024;

/** A log as rows of a catalogue: one user's after another, with -1 after each user. */
export interface Interactions {
  readonly rows: Int32Array;
  /** The time of each, if every sequence has times. */
  readonly times?: Float64Array;
}

/** Items outside the catalogue are left out. */
export async function interactionsOf(
  catalogue: ItemCatalogue,
  sequences: readonly UserSequence[],
  pause?: Pause,
): Promise<Interactions> {
  const length = sequences.reduce((total, { items }) => total + items.length + 1, 0);
  const rows = new Int32Array(length);
  const times = sequences.every(({ times }) => times) ? new Float64Array(length) : undefined;
  let end = 0;
  for (const [user, sequence] of sequences.entries()) {
    if (user % PAUSE_EVERY === 0) await pause?.(user / sequences.length);
    sequence.items.forEach((id, at) => {
      const row = catalogue.rowOf(id);
      if (row === undefined) return;
      if (times) times[end] = sequence.times![at];
      rows[end++] = row;
    });
    rows[end++] = -1;
  }
  return { rows: rows.subarray(0, end), times: times?.subarray(0, end) };
}

/** Each user's rows, oldest first. */
export function* usersOf({ rows }: Interactions): Generator<Int32Array> {
  for (let start = 0, end = 0; start < rows.length; start = end + 1) {
    yield rows.subarray(start, end = rows.indexOf(-1, start));
  }
}

/** The pause of the part `index` of some work that has `parts` equal ones. */
export function partOf(pause: Pause | undefined, index: number, parts: number): Pause {
  return (share) => pause?.((index + share) / parts);
}
