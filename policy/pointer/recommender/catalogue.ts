import type { Candidate } from "../../../ranking/example.ts";
import type { Titles } from "./titles.ts";

/** The items that a recommender knows. An item's index in `items` is its row in the embeddings and the counts. */
export class ItemCatalogue {
  readonly #rows = new Map<string, number>();

  /** @param titles In the order of `items`, whose ids are distinct. */
  constructor(readonly items: readonly Candidate[], readonly titles?: Titles) {
    items.forEach(({ id }, row) => this.#rows.set(id, row));
  }

  get size(): number {
    return this.items.length;
  }

  rowOf(id: string): number | undefined {
    return this.#rows.get(id);
  }

  /** The rows of those of `ids` that it holds. */
  rowsOf(ids: readonly string[]): number[] {
    return ids.map((id) => this.#rows.get(id)).filter((row) => row !== undefined);
  }
}
