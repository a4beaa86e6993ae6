import { InputError } from "../../base/errors.ts";
import type { Candidate } from "../../ranking/example.ts";
import type { PrepareSettings } from "../settings.ts";
import type { Splits } from "../splits.ts";
import { formatCount } from "../summary.ts";

/** A query and what its source says of passages, which are named by their id in the corpus. */
export interface Query {
  readonly id: string;
  readonly text: string;
  readonly answers: readonly string[];
  /** Positive grades. There is at least one, unless it is unanswerable or the whole source has no labels. */
  readonly relevant: ReadonlyMap<string, number>;
  readonly unanswerable?: boolean;
  /** The other passages that the source lists with it. */
  readonly negatives: readonly string[];
  /** What a retriever found, best first. */
  readonly ranking: readonly string[];
}

/** What every form of source is read into. */
export interface QuerySet {
  readonly published: Splits<Query[]>;
  /** Streams every passage, some at a time and in the same order at each call. */
  corpus(): AsyncIterable<Candidate[]> | Iterable<Candidate[]>;
  /** Whether the corpus's ids are the user's, and so are worth writing. */
  readonly hasIds: boolean;
}

export const QUERY_IDS = ["queryid", "qid", "topicid", "questionid"];

/** How many passages are retrieved for a pool. One of them may be the query itself. */
export function retrievalDepth({ poolSize }: PrepareSettings): number {
  return poolSize + 1;
}

const LIMITS = { "queries": 2e6, "passages": 1e7, "labels": 2e7, "characters of passages": 1e9 };

export function checkLimit(what: keyof typeof LIMITS, count: number, place: string): void {
  if (count <= LIMITS[what]) return;
  throw new InputError(
    `${place}: there are over ${formatCount(LIMITS[what])} ${what}. Export a part of them.`,
  );
}
