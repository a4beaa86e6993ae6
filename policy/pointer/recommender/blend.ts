import { range, sum } from "../../../base/lists.ts";
import { logSumExp } from "../../../base/math.ts";
import { addScaled, dot } from "./vectors.ts";

/** What is known of a candidate after a history, each of order 1, with its weight in the default blend. */
export const DEFAULT_BLEND = {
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

export type Signal = keyof typeof DEFAULT_BLEND;
/** A weight for each signal. Their weighted sum is a candidate's logit. */
export type Blend = Readonly<Record<Signal, number>>;

export const SIGNALS = Object.keys(DEFAULT_BLEND) as Signal[];
export const LOGIT_SCALE = 4;

/** The strength of the L2 penalty toward the default blend: the precision of a normal prior. */
const PRIOR = 2;
const ITERATIONS = 12;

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
export function fitBlend(pools: readonly LabelledPool[]): Blend {
  const useful = pools.filter(({ grades }) => sum(grades) > 0);
  let weights = weightsOf(DEFAULT_BLEND);
  let current = objective(useful, weights);
  for (let iteration = 0, rate = 1; iteration < ITERATIONS; iteration++) {
    const step = solve(current.hessian, current.gradient);
    if (dot(step, current.gradient) < 1e-2) break;
    const tried = weights.map((weight, i) => weight - rate * step[i]);
    const next = objective(useful, tried);
    if (next.loss < current.loss) [weights, current, rate] = [tried, next, 1];
    else rate /= 4;
  }
  return blendOf((_, index) => weights[index]);
}

function objective(
  pools: readonly LabelledPool[],
  weights: Float32Array,
): { loss: number; gradient: Float32Array; hessian: Float32Array[] } {
  const offsets = weightsOf(DEFAULT_BLEND).map((weight, i) => weights[i] - weight);
  let loss = PRIOR * dot(offsets, offsets) / 2;
  const gradient = offsets.map((offset) => PRIOR * offset);
  const hessian = SIGNALS.map((_, row) => weights.map((_, column) => row === column ? PRIOR : 0));
  const centred = new Float32Array(weights.length);
  for (const { signals, grades } of pools) {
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
