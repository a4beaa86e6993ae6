/** One member of a pool. Completions, predictions and `relevant` all name it by its `id`. */
export interface Candidate {
  readonly id: string;
  /** Empty when the id is the item's name. */
  readonly title: string;
  /** A passage or a description; may be empty. */
  readonly text: string;
}

/** Recommendation picks what follows a history; evidence selection picks the passages that answer a query. */
export type Task = "recommendation" | "evidence";

/** One ranking problem. */
export interface Example {
  readonly id: string;
  readonly task: Task;
  /** Item ids, oldest first. Empty for evidence selection. */
  readonly history: readonly string[];
  /** Empty for recommendation. */
  readonly query: string;
  /** The pool. Ids are distinct. */
  readonly candidates: readonly Candidate[];
  /** The positive grade of each relevant candidate, by id. Empty when the example is only to be ranked. */
  readonly relevant: ReadonlyMap<string, number>;
}

/** The most candidates that a pool may hold. */
export const MAX_POOL_SIZE = 1000;
