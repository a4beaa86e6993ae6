import { Random } from "../../../base/random.ts";
import type { Example, UserSequence } from "../../../ranking/example.ts";

/**
 * Cuts `items` into windows of at most `history` + 1, in which every item but the first is a target once.
 * @param firstTargets How many targets the first window has, if there are several.
 */
export function cutWindows(items: readonly string[], history: number, firstTargets = history): string[][] {
  const windows: string[][] = [];
  let end = items.length > history + 1 ? firstTargets : history;
  for (let start = 0; start + 1 < items.length; start = end, end += history) {
    windows.push(items.slice(start, end + 1));
  }
  return windows;
}

/** Validation takes this many items of a basket at most. */
const MAX_TARGETS = 8;

/** Each relevant item after its history, for validation. */
export function targetWindows(examples: readonly Example[]): string[][] {
  return examples.flatMap(({ history, relevant }) =>
    [...relevant.keys().take(MAX_TARGETS)].map((id) => [...history, id])
  );
}

/** The batches of a round. Each epoch cuts the sequences at other places. A batch depends on its step alone. */
export class WindowBatches {
  /** The steps of an epoch. */
  readonly epochSteps: number;
  #latest?: { epoch: number; windows: string[][] };

  constructor(
    private readonly sequences: readonly UserSequence[],
    private readonly history: number,
    batchSize: number,
    private readonly seed: number,
  ) {
    this.epochSteps = Math.max(1, Math.ceil(this.#windowsOf(0).length / batchSize));
  }

  /** The windows of `step`, from 0. An epoch's windows are split evenly among its steps. */
  at(step: number): string[][] {
    const windows = this.#windowsOf(Math.floor(step / this.epochSteps));
    const edge = (index: number): number => Math.floor(index * windows.length / this.epochSteps);
    return windows.slice(edge(step % this.epochSteps), edge(step % this.epochSteps + 1));
  }

  #windowsOf(epoch: number): string[][] {
    if (this.#latest?.epoch !== epoch) {
      const { sequences, history } = this;
      const random = new Random(this.seed, "windows", epoch);
      const windows = sequences.flatMap(({ items }) => cutWindows(items, history, 1 + random.below(history)));
      this.#latest = { epoch, windows: random.shuffled(windows) };
    }
    return this.#latest.windows;
  }
}
