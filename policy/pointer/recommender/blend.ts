import { range, sum } from "../../../base/lists.ts";
import { logSumExp } from "../../../base/math.ts";
import { partOf, type Pause } from "./interactions.ts";
import { addScaled, dot } from "./vectors.ts";

/** What is known of a candidate after a history, each of order 1, with its weight in the default blend. */
const USUAL = {
  /** The scorer's logit, less that of the average item, over {@link LOGIT_SCALE}. */
  scorer: 3,
  /** How often it came soon after the last item, and after any item of the history, the latest weighing most. */
  transition_last: 0,
  transition_recent: 0.3,
  /** How often it came near the last item, near the recent ones, and near any of the history. */
  cooccurrence_last: 0,
  cooccurrence_recent: 0.3,
  cooccurrence_all: 0.3,
  /** The cosine of title vectors, or 0 without an encoder. */
  title_last: 0.5,
  title_recent: 1,
  /** The cosine of the words of names, weighted by TF-IDF. */
  words_last: 0.5,
  words_recent: 1,
  popularity: 0,
  recent_popularity: 0.5,
  /** 1 if training never saw it chosen. */
  unseen: 0,
  in_history: 0,
  /** The same for all candidates, so it is only of use to a model that is not linear. */
  history_length: 0,
};

/** What a model of repeat purchases adds. These read the whole history. */
const WHOLE_HISTORY = {
  /** How many buyers it shares with the user's items, and how many words. */
  taste: 0.3,
  taste_words: 0,
  /** How well it has sold of late, and over a longer time. */
  trend_short: 0.5,
  trend_long: 0,
};

/** And these, which are 0 unless the user has bought the candidate. */
const OWN = {
  /** How often the user bought it, in what share of their baskets, and how often in the latest ones. */
  own_count: 2.5,
  own_share: 0,
  own_recent: 0,
  /** The baskets since the last time. */
  own_age: 0,
  /** How many baskets and different items the user has bought. */
  own_baskets: 0,
  own_items: 0,
  /** The share of repeats among the user's purchases, and among all purchases of the item. */
  own_user_rate: 0,
  own_item_rate: 0,
  /** Copies of other signals, which can so weigh differently in a repeat purchase. */
  own_scorer: 0,
  own_transition_recent: 0,
  own_cooccurrence_recent: 0,
  own_words_recent: 0,
  own_taste: 0,
  own_taste_words: 0,
  own_trend_short: 0,
  own_trend_long: 0,
};

export const DEFAULT_BLEND = { ...USUAL, ...WHOLE_HISTORY, ...OWN };

export type Signal = keyof typeof DEFAULT_BLEND;
/** A weight for each signal. Their weighted sum is a candidate's logit. */
export type Blend = Readonly<Record<Signal, number>>;

/** A model without repeat purchases has only the first ones, {@link USUAL_SIGNALS}. */
export const SIGNALS = Object.keys(DEFAULT_BLEND) as Signal[];
export const USUAL_SIGNALS = Object.keys(USUAL) as Signal[];
export const OWN_SIGNALS = Object.keys(OWN) as Signal[];
export const LOGIT_SCALE = 4;

/** The strength of the L2 penalty toward the default blend: the precision of a normal prior. */
const PRIOR = 2;
const ITERATIONS = 12;
/** The process gets to answer after this many pools. */
const PAUSE_EVERY = 256;

export function blendOf(weight: (signal: Signal, index: number) => number): Blend {
  return Object.fromEntries(SIGNALS.map((signal, index) => [signal, weight(signal, index)])) as Blend;
}

export function weightsOf(blend: Blend): Float32Array {
  return Float32Array.from(SIGNALS, (signal) => blend[signal]);
}

export interface LabelledPool {
  /** Each candidate's signals, in the order of {@link SIGNALS}. */
  readonly signals: readonly Float32Array[];
  readonly grades: readonly number[];
}

/** Softmax regression within pools, by Newton's method. Pools without a relevant candidate tell nothing. */
export async function fitBlend(pools: readonly LabelledPool[], pause?: Pause): Promise<Blend> {
  const useful = pools.filter(({ grades }) => sum(grades) > 0);
  let weights = weightsOf(DEFAULT_BLEND).slice(0, useful[0]?.signals[0].length);
  let current = await objective(useful, weights, partOf(pause, 0, ITERATIONS + 1));
  for (let iteration = 0, rate = 1; iteration < ITERATIONS; iteration++) {
    const step = solve(current.hessian, current.gradient);
    if (dot(step, current.gradient) < 1e-2) break;
    const tried = weights.map((weight, i) => weight - rate * step[i]);
    const next = await objective(useful, tried, partOf(pause, iteration + 1, ITERATIONS + 1));
    if (next.loss < current.loss) [weights, current, rate] = [tried, next, 1];
    else rate /= 4;
  }
  return blendOf((_, index) => weights[index] ?? 0);
}

async function objective(
  pools: readonly LabelledPool[],
  weights: Float32Array,
  pause: Pause,
): Promise<{ loss: number; gradient: Float32Array; hessian: Float32Array[] }> {
  const offsets = weightsOf(DEFAULT_BLEND).slice(0, weights.length).map((weight, i) => weights[i] - weight);
  let loss = PRIOR * dot(offsets, offsets) / 2;
  const gradient = offsets.map((offset) => PRIOR * offset);
  const hessian = range(weights.length).map((row) => weights.map((_, column) => row === column ? PRIOR : 0));
  const centred = new Float32Array(weights.length);
  for (const [index, { signals, grades }] of pools.entries()) {
    if (index % PAUSE_EVERY === 0) await pause(index / pools.length);
    const logits = signals.map((row) => dot(weights, row));
    const normaliser = logSumExp(logits);
    const probs = logits.map((logit) => Math.exp(logit - normaliser));
    const expected = new Float32Array(weights.length);
    signals.forEach((row, at) => addScaled(expected, row, probs[at]));
    const total = sum(grades);
    signals.forEach((row, at) => {
      for (let i = 0; i < row.length; i++) centred[i] = row[i] - expected[i];
      loss += grades[at] / total * (normaliser - logits[at]);
      addScaled(gradient, centred, -grades[at] / total);
      for (let i = 0; i < row.length; i++) addScaled(hessian[i], centred, probs[at] * centred[i]);
    });
  }
  return { loss, gradient, hessian };
}

/** Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix. */
function solve(matrix: readonly Float32Array[], right: Float32Array): Float32Array {
  const rows = matrix.map((row, i) => Float32Array.of(...row, right[i]));
  for (const i of range(rows.length)) {
    for (const row of rows) if (row !== rows[i]) addScaled(row, rows[i], -row[i] / rows[i][i]);
  }
  return right.map((_, i) => rows[i][rows.length] / rows[i][i]);
}
