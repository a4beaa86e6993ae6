import { words } from "../../../base/words.ts";
import { SparseBuilder, type SparseMatrix, transpose } from "./sparse.ts";

/** A weight for each word, by its number in a {@link WordIndex}. */
export type WordVector = ReadonlyMap<number, number>;

/** The words of a catalogue's names, as TF-IDF vectors of unit length and as an inverted index of those. */
export class WordIndex {
  readonly #numbers = new Map<string, number>();
  /** How many names hold each word. */
  readonly #frequencies: number[] = [];
  readonly #size: number;
  readonly #byName: SparseMatrix;
  readonly #byWord: SparseMatrix;

  constructor(names: readonly string[]) {
    this.#size = names.length;
    const builder = new SparseBuilder();
    for (const name of names) {
      for (const word of new Set(words(name))) {
        const number = this.#numbers.getOrInsertComputed(word, () => this.#frequencies.push(0) - 1);
        this.#frequencies[number]++;
        builder.add(number, 0);
      }
      builder.endRow();
    }
    const { starts, columns, values } = this.#byName = builder.finish();
    for (let row = 0; row < names.length; row++) {
      const own = Array.from(columns.subarray(starts[row], starts[row + 1]));
      values.set(this.#weigh(own.map((word) => this.#frequencies[word])), starts[row]);
    }
    this.#byWord = transpose(this.#byName, this.#frequencies.length);
  }

  /** The vector of a row of the catalogue, or of any other name. Words that the catalogue lacks match nothing. */
  vectorOf(name: number | string): WordVector {
    const vector = new Map<number, number>();
    if (typeof name === "number") {
      const { starts, columns, values } = this.#byName;
      for (let at = starts[name]; at < starts[name + 1]; at++) vector.set(columns[at], values[at]);
      return vector;
    }
    const numbers = [...new Set(words(name))].map((word) => this.#numbers.get(word));
    const weights = this.#weigh(numbers.map((word) => word === undefined ? 1 : this.#frequencies[word]));
    numbers.forEach((word, at) => word === undefined || vector.set(word, weights[at]));
    return vector;
  }

  /** Adds the dot product of `query` with each name's vector to that row of `scores`. */
  addMatches(scores: Float32Array, query: WordVector): void {
    const { starts, columns, values } = this.#byWord;
    for (const [word, weight] of query) {
      for (let at = starts[word]; at < starts[word + 1]; at++) scores[columns[at]] += weight * values[at];
    }
  }

  #weigh(frequencies: readonly number[]): number[] {
    const weights = frequencies.map((count) => Math.log((this.#size + 1) / count));
    const length = Math.sqrt(weights.reduce((total, weight) => total + weight ** 2, 0)) || 1;
    return weights.map((weight) => weight / length);
  }
}

export function mixWords(vectors: readonly WordVector[], scales: readonly number[]): WordVector {
  const total = new Map<number, number>();
  vectors.forEach((vector, at) => {
    if (scales[at] === 0) return;
    for (const [word, weight] of vector) total.set(word, (total.get(word) ?? 0) + scales[at] * weight);
  });
  return total;
}

export function dotWords(few: WordVector, many: WordVector): number {
  let total = 0;
  for (const [word, weight] of few) total += weight * (many.get(word) ?? 0);
  return total;
}
