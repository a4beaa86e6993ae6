import { type Blend, LOGIT_SCALE, type Signal, SIGNALS } from "./blend.ts";
import type { Counts } from "./counts.ts";
import { type SparseMatrix, SparseSum } from "./sparse.ts";
import { addScaled, dot } from "./vectors.ts";
import { dotWords, mixWords, type WordIndex, type WordVector } from "./word_index.ts";

/** How much less an item of a history weighs for each step further back. */
const DECAY = 0.7;
/** Count scores are squashed by a logarithm from about this size. */
const SMALL_COUNT_SCORE = 0.02;

export interface Item {
  readonly id: string;
  /** `undefined` outside the catalogue. */
  readonly row: number | undefined;
  /** Its embedding, then any title vector. */
  readonly vector: Float32Array;
  readonly words: WordVector;
}

/** What the signals need of one user's history. */
export interface UserState {
  /** Its latest items, oldest first. */
  readonly items: readonly Item[];
  /** The ids of all its items. */
  readonly seen: ReadonlySet<string>;
  /** The scorer's state after it. */
  readonly state: Float32Array;
}

type Span = "last" | "recent" | "all";

const COUNT_SIGNALS = [
  ["transition_last", "transitions", "last"],
  ["transition_recent", "transitions", "recent"],
  ["cooccurrence_last", "cooccurrences", "last"],
  ["cooccurrence_recent", "cooccurrences", "recent"],
  ["cooccurrence_all", "cooccurrences", "all"],
] as const satisfies readonly (readonly [Signal, keyof Counts, Span])[];

const COLUMN = Object.fromEntries(SIGNALS.map((signal, index) => [signal, index])) as Record<Signal, number>;

/** Each item's weight in a span of the history. Their squares add up to 1, so that length changes the scale little. */
function recencyWeights({ items: { length } }: UserState, span: Span): number[] {
  const decay = { last: 0, recent: DECAY, all: 1 }[span];
  const weights = Array.from({ length }, (_, at) => decay ** (length - 1 - at));
  const norm = Math.hypot(...weights);
  return weights.map((weight) => weight / norm);
}

const squashScore = (score: number): number => Math.log1p(score / SMALL_COUNT_SCORE) / 2;
const squashCount = (count: number): number => Math.log1p(count) / 3;

/** Computes the signals of a few candidates, or their blend for the whole catalogue. */
export class Signals {
  readonly #sum: SparseSum;
  readonly #priors = new WeakMap<Blend, Float32Array>();

  /** @param meanEmbedding That of the average item. */
  constructor(
    private readonly counts: Counts,
    private readonly words: WordIndex,
    private readonly meanEmbedding: Float32Array,
    private readonly titleWidth: number,
  ) {
    this.#sum = new SparseSum(counts.popularity.length);
  }

  /** Each candidate's signals, in the order of {@link SIGNALS}. */
  of(user: UserState, candidates: readonly Item[]): Float32Array[] {
    const { state, seen, items } = user;
    const { popularity, recentPopularity } = this.counts;
    const rows = candidates.map(() => new Float32Array(SIGNALS.length));
    const fill = (signal: Signal, valueOf: (item: Item) => number): void =>
      candidates.forEach((item, at) => rows[at][COLUMN[signal]] = valueOf(item));
    const at = (values: Float32Array, { row }: Item): number => row === undefined ? 0 : values[row];

    const average = dot(state, this.meanEmbedding);
    fill("scorer", ({ vector }) => (dot(state, vector) - average) / LOGIT_SCALE);
    for (const [signal, matrix, span] of COUNT_SIGNALS) {
      const { values } = this.#neighbours(user, this.counts[matrix], span);
      fill(signal, (item) => squashScore(at(values, item)));
    }
    for (const span of ["last", "recent"] as const) {
      const title = this.#title(user, span);
      const words = mixWords(items.map(({ words }) => words), recencyWeights(user, span));
      fill(`title_${span}`, ({ vector }) => dot(title, vector, state.length));
      fill(`words_${span}`, (item) => dotWords(item.words, words));
    }
    fill("popularity", (item) => squashCount(at(popularity, item)));
    fill("recent_popularity", (item) => squashCount(at(recentPopularity, item)));
    fill("unseen", (item) => Number(at(popularity, item) === 0));
    fill("in_history", ({ id }) => Number(seen.has(id)));
    fill("history_length", () => squashCount(items.length));
    return rows;
  }

  /** The vector whose dot product with an item's is the blend of the scorer and of titles, up to a constant. */
  query(user: UserState, blend: Blend): Float32Array {
    const query = new Float32Array(user.state.length + this.titleWidth);
    addScaled(query, user.state, blend.scorer / LOGIT_SCALE);
    for (const span of ["last", "recent"] as const) {
      addScaled(query.subarray(user.state.length), this.#title(user, span), blend[`title_${span}`]);
    }
    return query;
  }

  /** Adds the rest of the blend to the catalogue's dot products with {@link query}, for items outside the history. */
  complete(scores: Float32Array, user: UserState, blend: Blend): void {
    addScaled(scores, this.#prior(blend), 1);
    for (const [signal, matrix, span] of COUNT_SIGNALS) {
      const { indices, values } = this.#neighbours(user, this.counts[matrix], span);
      for (const row of indices) scores[row] += blend[signal] * squashScore(values[row]);
    }
    const last = recencyWeights(user, "last");
    const weights = recencyWeights(user, "recent")
      .map((weight, at) => blend.words_recent * weight + blend.words_last * last[at]);
    this.words.addMatches(scores, mixWords(user.items.map(({ words }) => words), weights));
  }

  /** The part of the blend that no history changes. */
  #prior(blend: Blend): Float32Array {
    const { popularity, recentPopularity } = this.counts;
    return this.#priors.getOrInsertComputed(
      blend,
      () =>
        popularity.map((count, row) =>
          blend.popularity * squashCount(count) +
          blend.recent_popularity * squashCount(recentPopularity[row]) +
          blend.unseen * Number(count === 0)
        ),
    );
  }

  /** Valid until the next call. */
  #neighbours(user: UserState, matrix: SparseMatrix, span: Span): SparseSum {
    this.#sum.clear();
    recencyWeights(user, span).forEach((weight, at) => {
      const { row } = user.items[at];
      if (row !== undefined && weight > 0) this.#sum.addRow(matrix, row, weight);
    });
    return this.#sum;
  }

  #title(user: UserState, span: Span): Float32Array {
    const total = new Float32Array(this.titleWidth);
    recencyWeights(user, span).forEach((weight, at) =>
      addScaled(total, user.items[at].vector.subarray(user.state.length), weight)
    );
    return total;
  }
}
