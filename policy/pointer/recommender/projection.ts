import { range, sum } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { addScaled, dot, normalise, rowOf } from "./vectors.ts";

const ITERATIONS = 12;
/** Whitening adds this fraction of the mean variance to each axis's, so that it does not blow up noise. */
const RIDGE = 0.1;

/** Centres vectors and takes them to their whitened principal components. */
export interface Projection {
  readonly mean: Float32Array; // [inputs]
  readonly axes: Float32Array; // [outputs, inputs]
}

/** The first `outputs` principal components of `sample`, by orthogonal iteration. Axes beyond its rank are zeros. */
export function fitProjection(sample: readonly Float32Array[], inputs: number, outputs: number): Projection {
  const mean = new Float32Array(inputs);
  for (const vector of sample) addScaled(mean, vector, 1 / sample.length);
  const columns = range(inputs).map((i) => Float32Array.from(sample, (vector) => vector[i] - mean[i]));
  const covariance = columns.map(() => new Float32Array(inputs));
  for (const i of range(inputs)) {
    for (const j of range(i + 1)) {
      covariance[i][j] = covariance[j][i] = dot(columns[i], columns[j]) / Math.max(1, sample.length);
    }
  }
  const total = sum(covariance.map((row, i) => row[i]));

  const random = new Random("projection");
  const axes = new Float32Array(outputs * inputs).map(() => random.normal());
  const rows = range(outputs).map((row) => rowOf(axes, row, inputs));
  const variances = new Float32Array(outputs);
  for (let iteration = 0; iteration < ITERATIONS; iteration++) {
    rows.forEach((axis, index) => {
      axis.set(covariance.map((row) => dot(row, axis)));
      for (const earlier of rows.slice(0, index)) addScaled(axis, earlier, -dot(axis, earlier));
      variances[index] = Math.sqrt(dot(axis, axis));
      if (variances[index] > 1e-5 * total) normalise(axis);
      else axis.fill(0);
    });
  }
  const ridge = RIDGE * total / outputs || 1;
  return {
    mean,
    axes: axes.map((value, at) => value / Math.sqrt(variances[Math.floor(at / inputs)] + ridge)),
  };
}

/** The components of `vector`, scaled to unit length. */
export function project({ mean, axes }: Projection, vector: Float32Array): Float32Array {
  const centred = mean.map((value, i) => vector[i] - value);
  const components = new Float32Array(axes.length / mean.length);
  for (let i = 0; i < components.length; i++) components[i] = dot(centred, axes, i * mean.length);
  return normalise(components);
}
