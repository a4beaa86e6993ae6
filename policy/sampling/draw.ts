import type { Random } from "../../base/random.ts";

/** The index of the greatest probability; the first of equals. */
export function likeliest(probabilities: Float32Array): number {
  let best = 0;
  for (let i = 1; i < probabilities.length; i++) if (probabilities[i] > probabilities[best]) best = i;
  return best;
}

/** Draws an index from the smallest set of likeliest ones whose mass reaches `topP`. Equals are in or out together. */
export function draw(probabilities: Float32Array, topP: number, random: Random): number {
  const least = topP < 1 ? nucleusFloor(probabilities, topP) : Number.MIN_VALUE;
  let mass = 0;
  for (let i = 0; i < probabilities.length; i++) if (probabilities[i] >= least) mass += probabilities[i];
  let left = random.next() * mass;
  for (let i = 0; i < probabilities.length; i++) {
    if (probabilities[i] >= least && (left -= probabilities[i]) < 0) return i;
  }
  return likeliest(probabilities);
}

/**
 * The least probability in the nucleus. Sorting a vocabulary costs more than a small model's forward pass, so only
 * what lies above a threshold is sorted. Below the last threshold lies less than `1 - topP` in all.
 */
function nucleusFloor(probabilities: Float32Array, topP: number): number {
  const sure = (1 - topP) / probabilities.length;
  for (const threshold of [1e-3, 3e-5, 0].map((guess) => Math.max(guess, sure))) {
    const likely: number[] = [];
    for (let i = 0; i < probabilities.length; i++) {
      if (probabilities[i] >= threshold) likely.push(probabilities[i]);
    }
    const sorted = new Float32Array(likely).sort();
    let mass = 0;
    for (let i = sorted.length - 1; i >= 0; i--) if ((mass += sorted[i]) >= topP) return sorted[i];
  }
  return sure;
}
