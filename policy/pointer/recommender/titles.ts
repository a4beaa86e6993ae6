import { subsample } from "../../../base/lists.ts";
import type { HostTensor, TensorSource } from "../../../storage/safetensors/file.ts";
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

export function titlesToTensors({ projection: { mean, axes }, vectors }: Titles): Record<string, HostTensor> {
  return {
    "titles.mean": { shape: [mean.length], data: mean },
    "titles.axes": { shape: [TITLE_WIDTH, mean.length], data: axes },
    "titles.vectors": { shape: [vectors.length / TITLE_WIDTH, TITLE_WIDTH], data: vectors },
  };
}

/** `undefined` if `source` holds no titles. */
export async function readTitles(source: TensorSource): Promise<Titles | undefined> {
  if (!source.shapes.has("titles.vectors")) return undefined;
  const read = async (name: string): Promise<Float32Array> =>
    (await source.read(`titles.${name}`)).data as Float32Array;
  return {
    projection: { mean: await read("mean"), axes: await read("axes") },
    vectors: await read("vectors"),
  };
}
