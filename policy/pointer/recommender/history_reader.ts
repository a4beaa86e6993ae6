import { bareCandidate } from "../../../data/candidates.ts";
import type { Example } from "../../../ranking/example.ts";
import type { Encode } from "../../nn/encoder/encoding.ts";
import type { ItemCatalogue } from "./catalogue.ts";
import { itemText } from "./examples.ts";
import type { FrozenScorer } from "./frozen_scorer.ts";
import { project } from "./projection.ts";
import type { Item, UserState } from "./signals.ts";
import type { WordIndex } from "./word_index.ts";

/** The embedder's vector of each item outside the catalogue that has a title. */
export type NewTitles = ReadonlyMap<string, Float32Array>;

/** Looks up the items of histories and pools, and runs the scorer over the histories. */
export class HistoryReader {
  /** Whether an id is the item's name, and so worth reading where a history gives nothing else. */
  readonly #idsAreTitles: boolean;

  constructor(
    private readonly catalogue: ItemCatalogue,
    private readonly scorer: FrozenScorer,
    private readonly words: WordIndex,
    private readonly maxHistory: number,
    private readonly encoder?: { readonly encode: Encode },
  ) {
    this.#idsAreTitles = catalogue.items.every(({ title }) => title === "");
  }

  async encodeNewTitles(examples: readonly Example[]): Promise<NewTitles> {
    if (!this.encoder) return new Map();
    const texts = new Map<string, string>();
    for (const { history, candidates } of examples) {
      const named = this.#idsAreTitles ? history.slice(-this.maxHistory).map(bareCandidate) : [];
      for (const item of [...named, ...candidates]) {
        if (this.catalogue.rowOf(item.id) === undefined) texts.set(item.id, itemText(item));
      }
    }
    const inputs = [...texts.values()].map((text) => [text] as const);
    const encodings = texts.size === 0 ? [] : await this.encoder.encode(inputs);
    return new Map([...texts.keys()].map((id, index) => [id, encodings[index].vector]));
  }

  async read(batch: readonly Example[], titles: NewTitles): Promise<{ users: UserState[]; pools: Item[][] }> {
    const latest = batch.map(({ history }) => history.slice(-this.maxHistory));
    const pooled = batch.flatMap(({ candidates }) => candidates.map(({ id }) => id));
    const ids = new Set([...latest.flat(), ...pooled]);
    const { vectors, unknown } = await this.#vectorsOf([...ids], titles);
    const itemOf = (id: string, title = ""): Item => {
      const row = this.catalogue.rowOf(id);
      const words = this.words.vectorOf(row ?? (title || id));
      return { id, row, vector: vectors.get(id) ?? unknown, words };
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
    newTitles: NewTitles,
  ): Promise<{ vectors: Map<string, Float32Array>; unknown: Float32Array }> {
    const { titles, size } = this.catalogue;
    const inside = ids.filter((id) => this.catalogue.rowOf(id) !== undefined);
    const outside = ids.flatMap((id) => {
      const encoded = titles && newTitles.get(id);
      return encoded ? [{ id, title: project(titles.projection, encoded) }] : [];
    });
    const [unknown, ...held] = await this.scorer.vectorsAt([size, ...this.catalogue.rowsOf(inside)]);
    const vectors = new Map(inside.map((id, at) => [id, held[at]]));
    const titled = await this.scorer.vectorsOfTitles(outside.map(({ title }) => title));
    outside.forEach(({ id }, at) => vectors.set(id, titled[at]));
    return { vectors, unknown };
  }
}
