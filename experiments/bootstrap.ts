import { mean, range } from "../base/lists.ts";
import { Random } from "../base/random.ts";

export const RESAMPLES = 1000;
const CONFIDENCE = 0.95;

/** A mean and its 95% percentile interval. */
export interface Estimate {
  readonly mean: number;
  readonly low: number;
  readonly high: number;
}

/** One metric of one method: for each seed, a value for each example, which is `NaN` if it cannot have the metric. */
export type Observations = readonly Float64Array[];

/**
 * Resamples both the examples and the seeds, so that an interval covers the variance of training too. Every method
 * gets the same resamples, so differences are paired.
 */
export class Bootstrap {
  readonly #seeds: number[][];
  /** For each resample, how often it drew each example. */
  readonly #counts: Uint8Array[];
  readonly #means = new WeakMap<Observations, number[]>();

  /** `units` numbers the examples from 0; those with the same number are drawn together. */
  constructor(seeds: number, units: readonly number[]) {
    const size = new Set(units).size;
    const random = new Random("bootstrap");
    this.#counts = range(RESAMPLES).map(() => {
      const counts = new Uint8Array(size);
      for (let draw = 0; draw < size; draw++) counts[random.below(size)]++;
      return Uint8Array.from(units, (unit) => counts[unit]);
    });
    this.#seeds = range(RESAMPLES).map(() => range(seeds).map(() => random.below(seeds)));
  }

  estimate(observations: Observations): Estimate {
    return { mean: grandMean(observations), ...interval(this.#resampledMeans(observations)) };
  }

  /** `a` minus `b`. */
  difference(a: Observations, b: Observations): Estimate {
    const subtracted = this.#resampledMeans(b);
    const differences = this.#resampledMeans(a).map((value, resample) => value - subtracted[resample]);
    return { mean: grandMean(a) - grandMean(b), ...interval(differences) };
  }

  #resampledMeans(observations: Observations): number[] {
    return this.#means.getOrInsertComputed(
      observations,
      () =>
        this.#counts.map((counts, resample) =>
          mean(this.#seeds[resample].map((seed) => weightedMean(observations[seed], counts)))
        ),
    );
  }
}

function weightedMean(values: Float64Array, counts: Uint8Array): number {
  let total = 0;
  let drawn = 0;
  for (let i = 0; i < values.length; i++) {
    if (Number.isNaN(values[i])) continue;
    total += values[i] * counts[i];
    drawn += counts[i];
  }
  return total / drawn;
}

export function meanOf(values: Float64Array): number {
  return mean([...values].filter((value) => !Number.isNaN(value)));
}

function grandMean(observations: Observations): number {
  return mean(observations.map(meanOf));
}

function interval(values: readonly number[]): Pick<Estimate, "low" | "high"> {
  // A resample may have drawn no example that has the metric.
  const sorted = values.filter((value) => !Number.isNaN(value)).sort((a, b) => a - b);
  const outside = Math.round(sorted.length * (1 - CONFIDENCE) / 2);
  return { low: sorted[outside], high: sorted[sorted.length - 1 - outside] };
}
