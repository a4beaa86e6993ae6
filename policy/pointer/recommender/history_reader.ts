import type { Example } from "../../../ranking/example.ts";
import type { FrozenScorer } from "./frozen_scorer.ts";
import type { ItemCatalogue } from "./item_catalogue.ts";
import { project } from "./projection.ts";
import type { Item, UserState } from "./signals.ts";
import type { WordIndex } from "./word_index.ts";

export interface LookUpOptions {
  /** The embedder's vector of an item outside the catalogue, if it has one. */
  readonly encodedTitle?: (id: string) => Float32Array | undefined;
}

export type RankingRequest = Pick<Example, "history" | "candidates">;

/** Looks up the items of histories and pools, and runs the scorer over the histories. */
export class HistoryReader {
  constructor(
    private readonly catalogue: ItemCatalogue,
    private readonly scorer: FrozenScorer,
    private readonly words: WordIndex,
    private readonly maxHistory: number,
  ) {}

  async read(
    batch: readonly RankingRequest[],
    { encodedTitle }: LookUpOptions,
  ): Promise<{ users: UserState[]; pools: Item[][] }> {
    const latest = batch.map(({ history }) => history.slice(-this.maxHistory));
    const ids = new Set([
      ...latest.flat(),
      ...batch.flatMap(({ candidates }) => candidates.map(({ id }) => id)),
    ]);
    const { vectors, unknown } = await this.#vectorsOf([...ids], encodedTitle);
    const itemOf = (id: string, title = ""): Item => {
      const row = this.catalogue.rowOf(id);
      return {
        id,
        row,
        vector: vectors.get(id) ?? unknown,
        words: this.words.vectorOf(row ?? (title || id)),
      };
    };
    // The scorer skips the items of a history that it knows nothing about.
    const known = latest.map((history) =>
      history.map((id) => vectors.get(id)).filter((v) => v !== undefined)
    );
    const states = await this.scorer.statesAfter(known);
    return {
      users: batch.map(({ history }, index) => ({
        items: latest[index].map((id) => itemOf(id)),
        seen: new Set(history),
        state: states[index],
      })),
      pools: batch.map(({ candidates }) => candidates.map(({ id, title }) => itemOf(id, title))),
    };
  }

  /** The vectors of those of `ids` that the catalogue holds or that have a title, and that of any other item. */
  async #vectorsOf(
    ids: readonly string[],
    encodedTitle: LookUpOptions["encodedTitle"],
  ): Promise<{ vectors: Map<string, Float32Array>; unknown: Float32Array }> {
    const { titles, size } = this.catalogue;
    const inside = ids.filter((id) => this.catalogue.rowOf(id) !== undefined);
    const outside = ids.flatMap((id) => {
      const encoded = titles && this.catalogue.rowOf(id) === undefined && encodedTitle?.(id);
      return encoded ? [{ id, title: project(titles.projection, encoded) }] : [];
    });
    const [unknown, ...held] = await this.scorer.vectorsAt([size, ...this.catalogue.rowsOf(inside)]);
    const vectors = new Map(inside.map((id, at) => [id, held[at]]));
    const titled = await this.scorer.vectorsOfTitles(outside.map(({ title }) => title));
    outside.forEach(({ id }, at) => vectors.set(id, titled[at]));
    return { vectors, unknown };
  }
}
