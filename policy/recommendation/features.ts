/** The pointer's features of items. Their order and scales are part of the model format. */
import type { Encoding } from "../../ranking/example.ts";
import { cosine, type Features } from "../pointer/features.ts";
import { SIGNALS } from "../recommender/blend.ts";
import { VECTOR_FEATURES } from "../recommender/recommender.ts";

/** The signals, then whether the pool was retrieved. Its candidates are then all likely ones, which shifts the odds. */
const SCALARS = SIGNALS.length + 1;

/** @param described A row of `Recommender.describe`: the blend, the signals and the direction. */
export function itemEncoding(described: Float32Array, isRetrieved: boolean): Encoding {
  const vector = new Float32Array(SCALARS + VECTOR_FEATURES);
  vector.set(described.subarray(1, SCALARS));
  vector[SCALARS - 1] = Number(isRetrieved);
  vector.set(described.subarray(SCALARS), SCALARS);
  return { score: described[0], vector, truncated: false };
}

export const ITEM_FEATURES: Features = {
  sizes: { scalars: SCALARS + 2, vector: VECTOR_FEATURES, links: 4 },
  of(example) {
    const encodings = example.candidates.map(({ id, encoding }) => {
      if (!encoding) throw new Error(`Candidate ${id} has not been encoded.`);
      return encoding;
    });
    // The blend is fitted within pools, so only its differences mean anything.
    const best = Math.max(...encodings.map(({ score }) => score));
    const logTotal = best +
      Math.log(encodings.reduce((total, { score }) => total + Math.exp(score - best), 0));
    const candidates = encodings.map(({ score, vector }) => ({
      prior: score - logTotal,
      scalars: [...vector.subarray(0, SCALARS), (score - logTotal) / 4, 2 * Math.exp(score - logTotal)],
      vector: vector.subarray(SCALARS),
    }));
    const likeness: number[][] = [];
    const likenessTo = (pick: number): number[] =>
      likeness[pick] ??= candidates.map(({ vector }) => cosine(candidates[pick].vector, vector));
    return { candidates, links: (picked) => linksTo(picked.map(likenessTo), candidates.length) };
  },
};

/** How like the picks each candidate is: at most, on average and at least. */
function linksTo(likeness: readonly (readonly number[])[], poolSize: number): number[][] {
  return Array.from({ length: poolSize }, (_, candidate) => {
    if (likeness.length === 0) return [0, 0, 0, 0];
    let [most, total, least] = [-1, 0, 1];
    for (const toPick of likeness) {
      most = Math.max(most, toPick[candidate]);
      least = Math.min(least, toPick[candidate]);
      total += toPick[candidate];
    }
    return [2 * most, 2 * total / likeness.length, 2 * least, Math.log1p(likeness.length)];
  });
}
