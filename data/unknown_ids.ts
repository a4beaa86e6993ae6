import { didYouMean } from "../base/suggest.ts";
import { printable, quote } from "../base/text.ts";
import { type Example, missedByPool } from "../ranking/example.ts";
import { isNumberedByPlace } from "./leakage.ts";
import { formatCount } from "./summary.ts";
import type { WholeLog } from "./whole_log.ts";

const MAX_NAMED = 5;

/** A warning that names the relevant ids which occur nowhere else. A retriever may have missed them, or they are misspelt. */
export function describeUnknownIds(
  examples: readonly Example[],
  { items, sequences }: WholeLog = {},
): string[] {
  const unknown = new Map<string, Example>();
  for (const example of examples) {
    // Without a pool or a catalogue, a new item cannot be told from a misspelt one.
    if (example.candidates.length === 0 && !items) continue;
    for (const id of missedByPool(example)) if (!isCountedOn(id, example)) unknown.getOrInsert(id, example);
  }
  if (unknown.size === 0) return [];
  for (const { id } of items ?? []) unknown.delete(id);
  for (const { items } of sequences ?? []) for (const id of items) unknown.delete(id);
  for (const { candidates, history } of examples) {
    for (const { id } of candidates) unknown.delete(id);
    for (const id of history) unknown.delete(id);
  }
  const named = [...unknown].slice(0, MAX_NAMED).map(([id, { id: example, candidates }]) => {
    // An id that differs only in its digits is another item's.
    const others = candidates.map((one) => one.id).filter((other) => lettersOf(other) !== lettersOf(id));
    return `${quote(id)} in ${quote(example)}.${printable(didYouMean(id, others))}`;
  });
  return named.length === 0 ? [] : [
    `Warning: no pool or catalogue has ${
      formatCount(unknown.size)
    } of the relevant ids, so each counts as a miss. ` +
    `Check their spelling: ${named.join(" ")}`,
  ];
}

/** `prepare` numbers the passages that a retriever missed on from the end of the pool. */
function isCountedOn(id: string, example: Example): boolean {
  const { candidates, relevant } = example;
  return isNumberedByPlace(example) && /^P\d+$/.test(id) &&
    Number(id.slice(1)) <= candidates.length + relevant.size;
}

function lettersOf(id: string): string {
  return id.replace(/\d/g, "");
}
