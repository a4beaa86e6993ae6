import type { Titles } from "./titles.ts";

/** The items that a recommender knows. An item's index in `ids` is its row in the embeddings and the counts. */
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
