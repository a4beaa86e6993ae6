import type { Example, UserSequence } from "../../ranking/example.ts";
import type { Titles } from "./titles.ts";

/** The items that a recommender knows. An item's place in `ids` is its row in every table. */
export class ItemCatalogue {
  readonly #rows = new Map<string, number>();

  /** @param titles In the order of `ids`, which are distinct. */
  constructor(readonly ids: readonly string[], readonly titles?: Titles) {
    ids.forEach((id, row) => this.#rows.set(id, row));
  }

  get size(): number {
    return this.ids.length;
  }

  rowOf(id: string): number | undefined {
    return this.#rows.get(id);
  }

  /** The rows of those of `ids` that it holds. */
  rowsOf(ids: readonly string[]): number[] {
    return ids.map((id) => this.#rows.get(id)).filter((row) => row !== undefined);
  }
}

/** Every item that the training data names, in a fixed order. */
export function catalogueIds(sequences: readonly UserSequence[], train: readonly Example[]): string[] {
  const ids = new Set<string>();
  for (const { items } of sequences) for (const id of items) ids.add(id);
  for (const { history, candidates } of train) {
    for (const id of history) ids.add(id);
    for (const { id } of candidates) ids.add(id);
  }
  return [...ids].sort();
}
