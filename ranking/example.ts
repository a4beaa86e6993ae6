import type { Limits } from "../configs/schema/limits.ts";

/** JSON values that the user's files have beside ours, under the keys as written. Never empty. */
export type ExtraFields = Readonly<Record<string, unknown>>;

/** One member of a pool. Completions, predictions and `relevant` all name it by its `id`. */
export interface Candidate {
  readonly id: string;
  /** Empty when the id is the item's name. */
  readonly title: string;
  /** A passage or a description; may be empty. */
  readonly text: string;
  readonly fields?: ExtraFields;
  /** The output of a pointer policy's first stage, once that has run. */
  readonly encoding?: Encoding;
}

/** A frozen model's encoding of a text or a candidate. */
export interface Encoding {
  /** How well it matches, as a logit; 0 where the model gives no score. */
  readonly score: number;
  readonly vector: Float32Array;
  /** Whether the text was cut to fit the model. */
  readonly truncated: boolean;
  /** Where a long passage's best window lies in its text, below the title. */
  readonly window?: Span;
}

/** A part of a text, in characters. */
export type Span = readonly [start: number, end: number];

/** Recommendation picks what follows a history; evidence selection picks the passages that answer a query. */
export type Task = "recommendation" | "evidence";

export type WhereValue = string | number | boolean;
/** By field, the values of which a candidate must have one. Never empty. */
export type Where = Readonly<Record<string, readonly WhereValue[]>>;

/** One ranking problem. */
export interface Example {
  readonly id: string;
  readonly task: Task;
  /** Item ids, oldest first. Empty for evidence selection. */
  readonly history: readonly string[];
  /** As long as `history`, if any of its items came with a title. */
  readonly historyTitles?: readonly string[];
  /** As long as `history`: when each item was chosen, in seconds or by a log's own counter. A basket has one time. */
  readonly historyTimes?: readonly number[];
  /** Empty for recommendation. */
  readonly query: string;
  /** The pool. Ids are distinct. Empty only while it is still to be retrieved. */
  readonly candidates: readonly Candidate[];
  /** Where `candidates` are a selector's slate: the pool that it came from. */
  readonly wholePool?: readonly Candidate[];
  /** The positive grade of each relevant item, by id. The pool may lack some. Empty without labels. */
  readonly relevant: ReadonlyMap<string, number>;
  /** For a query whose `relevant` is empty: that is its label, and the right slate is empty too. */
  readonly unanswerable?: true;
  /** The ids of items that are never to be offered. */
  readonly exclude?: readonly string[];
  /** Only the items that match it may be offered. */
  readonly where?: Where;
  /** In place of the model's. */
  readonly limits?: Limits;
  readonly fields?: ExtraFields;
  /** Where training shuffled the pool: the example before that, and the earlier id of each renumbered candidate. */
  readonly shuffled?: { readonly from: Example; readonly ids?: ReadonlyMap<string, string> };
}

/** What one user chose, oldest first. */
export interface UserSequence {
  readonly user: string;
  readonly items: readonly string[];
  /** As an example's `historyTimes`. */
  readonly times?: readonly number[];
}

/** The most candidates that a pool may hold. */
export const MAX_POOL_SIZE = 1000;

/** What an item is called in words. `prepare` makes titles the ids, and then writes no title. */
export function titleOf({ id, title }: Candidate): string {
  return title || id;
}

/** What an encoder or a reader is given. A candidate that is only a name is read as that name. */
export function passageText({ id, title, text }: Candidate): string {
  return title && text ? `${title}: ${text}` : title || text || id;
}

/** The relevant items that the pool lacks, as when a retriever did not find them. */
export function missedByPool({ candidates, relevant }: Example): string[] {
  const pool = new Set(candidates.map(({ id }) => id));
  return [...relevant.keys()].filter((id) => !pool.has(id));
}

/** `relevant` for scoring. What the pool lacks still counts in the ideal, under a key that no answer can name. */
export function gradesOf(example: Example): ReadonlyMap<string, number> {
  const { candidates, relevant } = example;
  const inPool = (id: string): boolean => candidates.some((one) => one.id === id);
  if (relevant.keys().every(inPool)) return relevant;
  return new Map([...relevant].map(([id, grade]) => [inPool(id) ? id : `\0${id}`, grade]));
}

/** Whether the user chose an item of the history again. */
export function isRepeat({ history, relevant }: Example): boolean {
  return history.some((id) => relevant.has(id));
}

export function isLabelled({ relevant, unanswerable }: Example): boolean {
  return relevant.size > 0 || unanswerable === true;
}

/** Whether the pool holds a relevant item, without which no answer earns anything. */
export function isAnswerable({ candidates, relevant }: Example): boolean {
  return candidates.some(({ id }) => relevant.has(id));
}

/** The part of an example's id before its last colon, which is its user where `prepare` wrote it. */
export function userOf(id: string): string | undefined {
  return id.includes(":") ? id.slice(0, id.lastIndexOf(":")) : undefined;
}
