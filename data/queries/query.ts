import { InputError } from "../../base/errors.ts";
import type { Candidate } from "../../ranking/example.ts";
import { MAX_GRADE } from "../examples.ts";
import type { PrepareSettings } from "../settings.ts";
import type { Splits } from "../splits.ts";
import { formatCount } from "../summary.ts";
import { parseNumber } from "../tables/cells.ts";

/** A query and what its source says of passages, which are named by their id in the corpus. */
export interface Query {
  readonly id: string;
  readonly text: string;
  readonly answers: readonly string[];
  /** Positive grades. There is at least one, unless the whole source has no labels. */
  readonly relevant: ReadonlyMap<string, number>;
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

const LIMITS = { "queries": 2e6, "passages": 1e7, "labels": 2e7, "characters of passages": 1e9 };

export function checkLimit(what: keyof typeof LIMITS, count: number, place: string): void {
  if (count <= LIMITS[what]) return;
  throw new InputError(
    `${place}: there are over ${formatCount(LIMITS[what])} ${what}. Export a part of them.`,
  );
}

const YES = /^(true|yes|y|relevant|positive|pos)$/i;
const NO = /^(false|no|n|(ir|(not|non)[ _-]?)relevant|negative|neg)$/i;

/** The grade that a label stands for: 0 if it is not relevant, and `NaN` if it cannot be read. */
export function gradeOf(label: string, { minGrade = 0 }: PrepareSettings): number {
  const grade = YES.test(label) ? 1 : NO.test(label) ? 0 : parseNumber(label);
  return grade > MAX_GRADE ? NaN : grade < minGrade ? 0 : grade;
}
