import { subsample } from "../../../base/lists.ts";
import { fitProjection, project, type Projection } from "./projection.ts";

/** How many principal components of an embedder's vector are kept. */
export const TITLE_WIDTH = 128;
const SAMPLE_SIZE = 4096;

/** The catalogue's title vectors, whitened and reduced as in UniSRec. */
export interface Titles {
  readonly projection: Projection;
  readonly vectors: Float32Array; // [items, TITLE_WIDTH]
}

/**
 * @param encoded An embedder's vector for each item of the catalogue.
 * @param projection That of an earlier model, whose scorer is to be carried over. Default: one fitted to `encoded`.
 */
export function reduceTitles(encoded: readonly Float32Array[], projection?: Projection): Titles {
  const sample = subsample(encoded, SAMPLE_SIZE);
  projection ??= fitProjection(sample, encoded[0].length, TITLE_WIDTH);
  const vectors = new Float32Array(encoded.length * TITLE_WIDTH);
  for (const [row, vector] of encoded.entries()) vectors.set(project(projection, vector), row * TITLE_WIDTH);
  return { projection, vectors };
}
