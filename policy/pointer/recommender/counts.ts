import type { UserSequence } from "../../../ranking/example.ts";
import type { HostTensor, TensorSource } from "../../../storage/safetensors/file.ts";
import type { ItemCatalogue } from "./item_catalogue.ts";
import { SparseBuilder, type SparseMatrix, SparseSum } from "./sparse.ts";
import { topK } from "./top_k.ts";

/** How many neighbours each item keeps in each list. */
const NEIGHBOURS = 100;
/** What a pair adds to its count, by how far the second item is after the first. */
const TRANSITION_WEIGHTS = [1, 0.5, 0.25];
/** The same for either order. */
const COOCCURRENCE_WEIGHTS = Array.from({ length: 20 }, (_, gap) => (1 + gap) ** -0.5);
/** Added to an item's count before dividing by it, so that one co-occurrence of two rare items scores low. */
const SHRINKAGE = 3;
/** How much less an interaction adds to recent popularity for each later one by its user. */
const RECENCY_DECAY = 0.7;

/** Count statistics for each row of a catalogue. */
export interface Counts {
  /** How often each item was chosen. */
  readonly popularity: Float32Array;
  /** The same, weighted toward the ends of sequences. */
  readonly recentPopularity: Float32Array;
  /** The items that most often come soon after each item. */
  readonly transitions: SparseMatrix;
  /** The items that most often come near each item, before or after it. */
  readonly cooccurrences: SparseMatrix;
}

/** Takes time and memory in proportion to the log. Items outside the catalogue are left out. */
export function countItems(catalogue: ItemCatalogue, sequences: readonly UserSequence[]): Counts {
  const popularity = new Float32Array(catalogue.size);
  const recentPopularity = new Float32Array(catalogue.size);
  // One sequence after another, with -1 after each.
  const log = new Int32Array(sequences.reduce((total, { items }) => total + items.length + 1, 0)).fill(-1);
  let end = 0;
  for (const { items } of sequences) {
    catalogue.rowsOf(items).forEach((row, at, { length }) => {
      log[end++] = row;
      popularity[row]++;
      recentPopularity[row] += RECENCY_DECAY ** (length - 1 - at);
    });
    end++;
  }
  return {
    popularity,
    recentPopularity,
    transitions: neighbours(log, popularity, TRANSITION_WEIGHTS, [1]),
    cooccurrences: neighbours(log, popularity, COOCCURRENCE_WEIGHTS, [1, -1]),
  };
}

/** Each item's strongest pairs. A pair's count is divided by the geometric mean of its items', as in a cosine. */
function neighbours(
  log: Int32Array,
  popularity: Float32Array,
  weights: readonly number[],
  directions: readonly number[],
): SparseMatrix {
  // Each item's positions in the log, as a linked list.
  const latest = new Int32Array(popularity.length).fill(-1);
  const earlier = new Int32Array(log.length);
  log.forEach((row, position) => {
    if (row < 0) return;
    earlier[position] = latest[row];
    latest[row] = position;
  });
  const scales = popularity.map((count) => (count + SHRINKAGE) ** -0.5);
  const pairs = new SparseSum(popularity.length);
  const matrix = new SparseBuilder();
  for (let row = 0; row < popularity.length; row++) {
    for (let position = latest[row]; position >= 0; position = earlier[position]) {
      for (const direction of directions) {
        let at = position + direction;
        for (let gap = 0; gap < weights.length && log[at] >= 0; gap++, at += direction) {
          pairs.add(log[at], weights[gap]);
        }
      }
    }
    const { indices, values } = pairs;
    const scores = new Float32Array(indices.length)
      .map((_, at) => values[indices[at]] * scales[row] * scales[indices[at]]);
    for (const at of scores.length > NEIGHBOURS ? topK(scores, NEIGHBOURS) : scores.keys()) {
      matrix.add(indices[at], scores[at]);
    }
    matrix.endRow();
    pairs.clear();
  }
  return matrix.finish();
}

/** Rows are stored by their lengths, since 32-bit floats hold whole numbers exactly only up to 2^24. */
export function countsToTensors(counts: Counts): Record<string, HostTensor> {
  const tensors: Record<string, HostTensor> = {};
  const put = (name: string, data: Float32Array): void => {
    tensors[`counts.${name}`] = { shape: [data.length], data };
  };
  put("popularity", counts.popularity);
  put("recent_popularity", counts.recentPopularity);
  for (const name of ["transitions", "cooccurrences"] as const) {
    const { starts, columns, values } = counts[name];
    put(`${name}.lengths`, counts.popularity.map((_, row) => starts[row + 1] - starts[row]));
    put(`${name}.columns`, new Float32Array(columns));
    put(`${name}.values`, values);
  }
  return tensors;
}

/** The reverse of {@link countsToTensors}. */
export async function readCounts(source: TensorSource): Promise<Counts> {
  const read = async (name: string): Promise<Float32Array> =>
    (await source.read(`counts.${name}`)).data as Float32Array;
  const matrix = async (name: string): Promise<SparseMatrix> => {
    const lengths = await read(`${name}.lengths`);
    const starts = new Int32Array(lengths.length + 1);
    lengths.forEach((length, row) => starts[row + 1] = starts[row] + length);
    return {
      starts,
      columns: new Int32Array(await read(`${name}.columns`)),
      values: await read(`${name}.values`),
    };
  };
  return {
    popularity: await read("popularity"),
    recentPopularity: await read("recent_popularity"),
    transitions: await matrix("transitions"),
    cooccurrences: await matrix("cooccurrences"),
  };
}
