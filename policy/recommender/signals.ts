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

/** A history, as the signals read it. */
export interface Reading {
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
function sharesOf({ items: { length } }: Reading, span: Span): number[] {
  const decay = { last: 0, recent: DECAY, all: 1 }[span];
  const shares = Array.from({ length }, (_, at) => decay ** (length - 1 - at));
  const norm = Math.hypot(...shares);
  return shares.map((share) => share / norm);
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
  of(reading: Reading, candidates: readonly Item[]): Float32Array[] {
    const { state, seen, items } = reading;
    const { popularity, recentPopularity } = this.counts;
    const rows = candidates.map(() => new Float32Array(SIGNALS.length));
    const fill = (signal: Signal, valueOf: (item: Item) => number): void =>
      candidates.forEach((item, at) => rows[at][COLUMN[signal]] = valueOf(item));
    const at = (values: Float32Array, { row }: Item): number => row === undefined ? 0 : values[row];

    const average = dot(state, this.meanEmbedding);
    fill("scorer", ({ vector }) => (dot(state, vector) - average) / LOGIT_SCALE);
    for (const [signal, matrix, span] of COUNT_SIGNALS) {
      const { values } = this.#neighbours(reading, this.counts[matrix], span);
      fill(signal, (item) => squashScore(at(values, item)));
    }
    for (const span of ["last", "recent"] as const) {
      const title = this.#title(reading, span);
      const words = mixWords(items.map(({ words }) => words), sharesOf(reading, span));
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

  /** The vector whose dot product with an item's is the blend of the scorer and of titles, but for a constant. */
  query(reading: Reading, blend: Blend): Float32Array {
    const query = new Float32Array(reading.state.length + this.titleWidth);
    addScaled(query, reading.state, blend.scorer / LOGIT_SCALE);
    for (const span of ["last", "recent"] as const) {
      addScaled(query.subarray(reading.state.length), this.#title(reading, span), blend[`title_${span}`]);
    }
    return query;
  }

  /** Adds the rest of the blend to the catalogue's dot products with {@link query}, for items outside the history. */
  complete(scores: Float32Array, reading: Reading, blend: Blend): void {
    addScaled(scores, this.#prior(blend), 1);
    for (const [signal, matrix, span] of COUNT_SIGNALS) {
      const weight = blend[signal];
      const { indices, values } = this.#neighbours(reading, this.counts[matrix], span);
      for (const row of indices) scores[row] += weight * squashScore(values[row]);
    }
    const last = sharesOf(reading, "last");
    const shares = sharesOf(reading, "recent")
      .map((share, at) => blend.words_recent * share + blend.words_last * last[at]);
    this.words.addMatches(scores, mixWords(reading.items.map(({ words }) => words), shares));
  }

  /** The part of the blend that no history changes. */
  #prior(blend: Blend): Float32Array {
    if (!this.#priors.has(blend)) {
      const { popularity, recentPopularity } = this.counts;
      const prior = popularity.map((count, row) =>
        blend.popularity * squashCount(count) + blend.recent_popularity * squashCount(recentPopularity[row]) +
        blend.unseen * Number(count === 0)
      );
      this.#priors.set(blend, prior);
    }
    return this.#priors.get(blend)!;
  }

  /** Valid until the next call. */
  #neighbours(reading: Reading, matrix: SparseMatrix, span: Span): SparseSum {
    this.#sum.clear();
    sharesOf(reading, span).forEach((share, at) => {
      const { row } = reading.items[at];
      if (row !== undefined && share > 0) this.#sum.addRow(matrix, row, share);
    });
    return this.#sum;
  }

  #title(reading: Reading, span: Span): Float32Array {
    const total = new Float32Array(this.titleWidth);
    sharesOf(reading, span).forEach((share, at) =>
      addScaled(total, reading.items[at].vector.subarray(reading.state.length), share)
    );
    return total;
  }
}
