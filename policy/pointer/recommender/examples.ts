/** What the recommender needs of a run's data. Nothing here loads TensorFlow.js. */
import { InputError } from "../../../base/errors.ts";
import { sum } from "../../../base/lists.ts";
import { quote } from "../../../base/text.ts";
import type { Config } from "../../../configs/config.ts";
import { bareCandidate } from "../../../data/candidates.ts";
import {
  type Candidate,
  type Example,
  isRepeat,
  titleOf,
  type UserSequence,
} from "../../../ranking/example.ts";

/** @throws InputError unless the example has a history. */
export function checkHistory({ id, task }: Example): void {
  if (task === "recommendation") return;
  throw new InputError(`Example ${quote(id)} has a query, but this policy was trained on histories.`);
}

/** @throws InputError for `--catalogue` on a model that has no retriever. */
export function checkRetrieves(retrieves: boolean): void {
  if (retrieves) return;
  throw new InputError(
    "--catalogue needs a pointer policy that was trained on histories. This model ranks only given pools.",
  );
}

/** A sentence on the answers that retrieval leaves out, if there are any. */
export function describeUnreachable(examples: readonly Example[], { model }: Config): string[] {
  const count = model.repeats ? 0 : examples.filter(isRepeat).length;
  return count === 0 ? [] : [
    `${count} examples have an answer in their history, which only a model trained with model.repeats = true retrieves.`,
  ];
}

/** The example as one whose pool is to be retrieved. */
export function withoutPool(example: Example): Example {
  return { ...example, candidates: [] };
}

/** The task of finding what the user bought for the first time, if anything. */
export function withoutRepeats(example: Example): Example[] {
  const own = new Set(example.history);
  const relevant = new Map([...example.relevant].filter(([id]) => !own.has(id)));
  return relevant.size > 0 ? [{ ...example, relevant, exclude: [...own, ...example.exclude ?? []] }] : [];
}

/** The mean number of items that a user chose at one time. Without times, it is 1. */
export function basketSizeOf(sequences: readonly UserSequence[]): number {
  const baskets = sum(sequences.map(({ items, times }) => times ? new Set(times).size : items.length));
  return sum(sequences.map(({ items }) => items.length)) / baskets || 1;
}

/** A window of a user's sequence, in the form in which examples travel to the learner. */
export function windowExample(window: readonly string[]): Example {
  return { id: "", task: "recommendation", history: window, query: "", candidates: [], relevant: new Map() };
}

/** What an embedder reads of an item. */
export function itemText(item: Candidate): string {
  return item.text ? `${titleOf(item)}: ${item.text}` : titleOf(item);
}

/** The table of items if there is one, and every other item that training names, in the order of their ids. */
export function catalogueOf(
  listed: readonly Candidate[],
  sequences: readonly UserSequence[],
  train: readonly Example[],
): Candidate[] {
  const items = new Map(listed.map((item) => [item.id, item]));
  for (const { candidates } of train) {
    for (const candidate of candidates) if (!items.has(candidate.id)) items.set(candidate.id, candidate);
  }
  for (const ids of [...sequences.map(({ items }) => items), ...train.map(({ history }) => history)]) {
    for (const id of ids) if (!items.has(id)) items.set(id, bareCandidate(id));
  }
  return [...items.keys()].sort().map((id) => items.get(id)!);
}
