import type { UserSequence } from "../../../ranking/example.ts";
import type { ItemCatalogue } from "./catalogue.ts";
import { SparseBuilder, type SparseMatrix, SparseSum } from "./sparse.ts";
import { topK } from "./vectors.ts";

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

/** Takes time and memory in proportion to the interactions. Items outside the catalogue are left out. */
export function countItems(catalogue: ItemCatalogue, sequences: readonly UserSequence[]): Counts {
  const popularity = new Float32Array(catalogue.size);
  const recentPopularity = new Float32Array(catalogue.size);
  // One sequence after another, with -1 after each.
  const events = new Int32Array(sequences.reduce((total, { items }) => total + items.length + 1, 0)).fill(-1);
  let end = 0;
  for (const { items } of sequences) {
    catalogue.rowsOf(items).forEach((row, at, { length }) => {
      events[end++] = row;
      popularity[row]++;
      recentPopularity[row] += RECENCY_DECAY ** (length - 1 - at);
    });
    end++;
  }
  return {
    popularity,
    recentPopularity,
    transitions: neighbours(events, popularity, TRANSITION_WEIGHTS, [1]),
    cooccurrences: neighbours(events, popularity, COOCCURRENCE_WEIGHTS, [1, -1]),
  };
}

/** Each item's strongest pairs. A pair's count is divided by the geometric mean of its items', as in a cosine. */
function neighbours(
  events: Int32Array,
  popularity: Float32Array,
  weights: readonly number[],
  directions: readonly number[],
): SparseMatrix {
  // Each item's positions in `events`, as a linked list.
  const latest = new Int32Array(popularity.length).fill(-1);
  const earlier = new Int32Array(events.length);
  events.forEach((row, position) => {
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
        for (let gap = 0; gap < weights.length && events[at] >= 0; gap++, at += direction) {
          pairs.add(events[at], weights[gap]);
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
