import { type Blend, LOGIT_SCALE, OWN_SIGNALS, type Signal, SIGNALS, USUAL_SIGNALS } from "./blend.ts";
import type { Counts } from "./counts.ts";
import type { Bought, Purchases } from "./purchases.ts";
import { type SparseMatrix, SparseSum } from "./sparse.ts";
import type { Trend } from "./trend.ts";
import { addScaled, dot } from "./vectors.ts";
import { dotWords, mixWords, type WordIndex, type WordVector } from "./word_index.ts";

/** How much less an item of a history weighs for each step further back. */
const DECAY = 0.7;
/** Count scores are squashed by a logarithm from about this size. */
const SMALL_COUNT_SCORE = 0.02;
/** A name has few of the words of a whole history, so their cosine is small. */
const TASTE_WORDS_SCALE = 2;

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
  /** Only under a model of repeat purchases. */
  readonly purchases?: Purchases;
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

/** The column of each signal that is a copy of another for the user's own items, and that other's. */
const COPIES = SIGNALS.flatMap((signal) => {
  const copy = OWN_SIGNALS.find((own) => own === `own_${signal}`);
  return copy ? [[COLUMN[copy], COLUMN[signal]]] : [];
});

/** By the history's length. */
const WEIGHTS: Record<Span, (readonly number[])[]> = { last: [], recent: [], all: [] };

/** Each item's weight in a span of the history. Their squares add up to 1, so that length changes the scale little. */
function recencyWeights({ items: { length } }: UserState, span: Span): readonly number[] {
  return WEIGHTS[span][length] ??= unitWeights(length, { last: 0, recent: DECAY, all: 1 }[span]);
}

function unitWeights(length: number, decay: number): number[] {
  const weights = Array.from({ length }, (_, at) => decay ** (length - 1 - at));
  const norm = Math.hypot(...weights);
  return weights.map((weight) => weight / norm);
}

const squashScore = (score: number): number => Math.log1p(score / SMALL_COUNT_SCORE) / 2;
const squashCount = (count: number): number => Math.log1p(count) / 3;

/** Sets the signals of an item that the user has bought. */
function fillOwn(row: Float32Array, { count, recent, age }: Bought, user: Purchases, itemRate: number): void {
  row[COLUMN.own_count] = Math.log1p(count);
  row[COLUMN.own_share] = Math.log1p(8 * count / user.baskets) / 2;
  row[COLUMN.own_recent] = Math.log1p(recent);
  row[COLUMN.own_age] = Math.log1p(age) / 2;
  row[COLUMN.own_baskets] = Math.log(user.baskets) / 2;
  row[COLUMN.own_items] = Math.log(user.byItem.size) / 4;
  row[COLUMN.own_user_rate] = user.repeatRate;
  row[COLUMN.own_item_rate] = Math.log(itemRate);
  for (const [copy, original] of COPIES) row[copy] = row[original];
}

/** Computes the signals of a few candidates, or their blend for the whole catalogue. */
export class Signals {
  readonly #sum: SparseSum;
  readonly #scores: Float32Array;
  readonly #priors = new WeakMap<Blend, Map<Trend | undefined, Float32Array>>();

  /** @param meanEmbedding That of the average item. */
  constructor(
    private readonly counts: Counts,
    private readonly words: WordIndex,
    private readonly meanEmbedding: Float32Array,
    private readonly titleWidth: number,
  ) {
    this.#sum = new SparseSum(counts.popularity.length);
    this.#scores = new Float32Array(counts.popularity.length);
  }

  /** Each candidate's signals, in the order of {@link SIGNALS}. */
  of(user: UserState, candidates: readonly Item[]): Float32Array[] {
    const { state, seen, items, purchases } = user;
    const { popularity, recentPopularity } = this.counts;
    const rows = candidates.map(() => new Float32Array((purchases ? SIGNALS : USUAL_SIGNALS).length));
    const fill = (signal: Signal, valueOf: (item: Item) => number): void => {
      const column = COLUMN[signal];
      candidates.forEach((item, at) => rows[at][column] = valueOf(item));
    };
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
    if (!purchases) return rows;

    const { values: shared } = this.#sharedBuyers(purchases);
    fill("taste", (item) => squashScore(at(shared, item)));
    fill("taste_words", (item) => TASTE_WORDS_SCALE * dotWords(item.words, purchases.words));
    fill("trend_short", (item) => at(purchases.trend.short, item));
    fill("trend_long", (item) => at(purchases.trend.long, item));
    candidates.forEach((item, index) => {
      const [bought, row] = [purchases.byItem.get(item.id), rows[index]];
      if (!bought) return;
      const [all, buyers] = [at(popularity, item), at(this.counts.repeats!.buyers, item)];
      fillOwn(row, bought, purchases, (all - buyers + 1) / (all + 4));
    });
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

  /**
   * What the blend adds to the catalogue's dot products with {@link query}. It is valid until the next call.
   * @param own The items of the history that may be retrieved. The scores of its others are left incomplete.
   */
  rest(
    user: UserState,
    own: readonly Item[],
    blend: Blend,
  ): Float32Array {
    const [{ purchases }, scores] = [user, this.#scores];
    scores.set(this.#prior(blend, purchases?.trend));
    for (const [signal, matrix, span] of COUNT_SIGNALS) {
      if (blend[signal] === 0) continue;
      const { indices, values } = this.#neighbours(user, this.counts[matrix], span);
      const weight = blend[signal];
      for (const row of indices) scores[row] += weight * squashScore(values[row]);
    }
    const last = recencyWeights(user, "last");
    const weights = recencyWeights(user, "recent")
      .map((weight, at) => blend.words_recent * weight + blend.words_last * last[at]);
    this.words.addMatches(scores, mixWords(user.items.map(({ words }) => words), weights));
    if (!purchases) return scores;

    const { indices, values } = this.#sharedBuyers(purchases);
    for (const row of indices) scores[row] += blend.taste * squashScore(values[row]);
    this.words.addMatches(scores, mixWords([purchases.words], [TASTE_WORDS_SCALE * blend.taste_words]));
    this.of(user, own).forEach((signals, at) => {
      for (const signal of OWN_SIGNALS) scores[own[at].row!] += blend[signal] * signals[COLUMN[signal]];
      scores[own[at].row!] += blend.in_history;
    });
    return scores;
  }

  /** The part of the blend that no history changes. */
  #prior(blend: Blend, trend?: Trend): Float32Array {
    const { popularity, recentPopularity } = this.counts;
    return this.#priors.getOrInsert(blend, new Map()).getOrInsertComputed(
      trend,
      () =>
        popularity.map((count, row) =>
          blend.popularity * squashCount(count) +
          blend.recent_popularity * squashCount(recentPopularity[row]) +
          blend.unseen * Number(count === 0) +
          (trend ? blend.trend_short * trend.short[row] + blend.trend_long * trend.long[row] : 0)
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

  /** Valid until the next call. */
  #sharedBuyers({ taste }: Purchases): SparseSum {
    this.#sum.clear();
    for (const [row, weight] of taste) this.#sum.addRow(this.counts.repeats!.sharedBuyers, row, weight);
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
