/** The pointer's features of items. Their order and scales are part of the model format. */
import { logSumExp } from "../../../base/math.ts";
import type { Encoding } from "../../../ranking/example.ts";
import { cosine, type Features } from "../features.ts";
import { SIGNALS } from "./blend.ts";
import { VECTOR_FEATURES } from "./recommender.ts";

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
    const logTotal = logSumExp(encodings.map(({ score }) => score));
    const candidates = encodings.map(({ score, vector }) => ({
      prior: score - logTotal,
      scalars: [...vector.subarray(0, SCALARS), (score - logTotal) / 4, 2 * Math.exp(score - logTotal)],
      vector: vector.subarray(SCALARS),
    }));
    const similarity: number[][] = [];
    const similarityTo = (pick: number): number[] =>
      similarity[pick] ??= candidates.map(({ vector }) => cosine(candidates[pick].vector, vector));
    return { candidates, links: (picked) => linksTo(picked.map(similarityTo), candidates.length) };
  },
};

/** Each candidate's maximum, mean and minimum similarity to the picks, and the number of picks. */
function linksTo(similarity: readonly (readonly number[])[], poolSize: number): number[][] {
  return Array.from({ length: poolSize }, (_, candidate) => {
    if (similarity.length === 0) return [0, 0, 0, 0];
    let [most, total, least] = [-1, 0, 1];
    for (const toPick of similarity) {
      most = Math.max(most, toPick[candidate]);
      least = Math.min(least, toPick[candidate]);
      total += toPick[candidate];
    }
    return [2 * most, 2 * total / similarity.length, 2 * least, Math.log1p(similarity.length)];
  });
}
