import { range, subsample } from "../../../base/lists.ts";
import { quote } from "../../../base/text.ts";
import type { Candidate, Example } from "../../../ranking/example.ts";
import { matchAll } from "../../../ranking/where.ts";
import type { Stock } from "../../kind.ts";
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

/** The items that a recommender knows. An item's index in `items` is its row in the embeddings and the counts. */
export class ItemCatalogue {
  readonly #rows = new Map<string, number>();
  /** The latest filter and its result, since one request after another has the same. */
  #filter = { key: "", failing: [] as number[] };

  /** The rows that are never to be retrieved. */
  readonly withheld: readonly number[];

  /** @param titles In the order of `items`, whose ids are distinct. */
  constructor(
    readonly items: readonly Candidate[],
    readonly titles?: Titles,
    withheld: readonly string[] = [],
  ) {
    items.forEach(({ id }, row) => this.#rows.set(id, row));
    this.withheld = this.rowsOf(withheld);
  }

  /** The same items, with the fields of `stock`. A field that `stock` has for no item stays as it was. */
  restocked(stock: Stock): ItemCatalogue {
    const fields = new Map(stock.items.map(({ id, fields }) => [id, fields]));
    const renewed = new Set(stock.items.flatMap(({ fields = {} }) => Object.keys(fields)));
    const items = this.items.map((item) => {
      if (!fields.get(item.id)) return item;
      const kept = Object.entries(item.fields ?? {}).filter(([name]) => !renewed.has(name));
      return { ...item, fields: { ...Object.fromEntries(kept), ...fields.get(item.id) } };
    });
    return new ItemCatalogue(items, this.titles, stock.withheld);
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

  /** The rows of the items that do not match an example's `where`. */
  rowsFailing({ id, where }: Example): readonly number[] {
    if (!where) return [];
    const key = JSON.stringify(where);
    if (key !== this.#filter.key) {
      const matches = matchAll(where, this.items, `Example ${quote(id)}`);
      this.#filter = { key, failing: range(this.size).filter((row) => !matches[row]) };
    }
    return this.#filter.failing;
  }
}
