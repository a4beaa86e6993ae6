/** The folder `recommender/` of a run or a model: all that the first stage of recommendation has learned. */
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { InputError } from "../../../base/errors.ts";
import { writeAtomically, writeJson } from "../../../base/files.ts";
import type { Candidate, ExtraFields } from "../../../ranking/example.ts";
import { readOptionalJson } from "../../../storage/model_files.ts";
import {
  type HostTensor,
  openSafetensors,
  type TensorSource,
  writeSafetensors,
} from "../../../storage/safetensors/file.ts";
import { type Blend, SIGNALS } from "./blend.ts";
import { type Counts, countsToTensors, readCounts } from "./counts.ts";
import { ItemCatalogue } from "./item_catalogue.ts";
import type { ScorerKind } from "./scorer_plan.ts";
import { readTitles, type Titles, titlesToTensors } from "./titles.ts";

export const RECOMMENDER = "recommender";

/** A pool that a request brings, or one from the whole catalogue. */
export type PoolKind = "given" | "retrieved";
export type Blends = Readonly<Record<PoolKind, Blend>>;

const blend = z.record(z.enum(SIGNALS), z.number());
const blendsSchema = z.object({ given: blend, retrieved: blend });

/** The items, in the row order of the embeddings and the counts. */
export interface Items {
  readonly list: readonly Candidate[];
  readonly catalogue: ItemCatalogue;
}

/** Stored by column, which parses several times faster for a million items. A column that would be all empty is left out. */
interface ItemColumns {
  readonly ids: readonly string[];
  readonly titles?: readonly string[];
  readonly fields?: readonly (ExtraFields | null)[];
}

export class RecommenderFolder {
  constructor(readonly dir: string) {}

  /** Descriptions are not kept: only the encoder reads them. */
  async writeItems(items: readonly Candidate[], titles?: Titles): Promise<void> {
    const columns: ItemColumns = {
      ids: items.map(({ id }) => id),
      ...(items.some(({ title }) => title) && { titles: items.map(({ title }) => title) }),
      ...(items.some(({ fields }) => fields) && { fields: items.map(({ fields }) => fields ?? null) }),
    };
    await writeAtomically(this.#path("items.json"), JSON.stringify(columns));
    if (titles) await this.#writeTensors("titles", titlesToTensors(titles));
  }

  async readItems(): Promise<Items> {
    const path = this.#path("items.json");
    const { ids, titles, fields }: ItemColumns = await readFile(path, "utf8").then(JSON.parse).catch(
      () => ({}),
    );
    if (!Array.isArray(ids)) throw new InputError(`${path} is missing or damaged.`);
    const vectors = existsSync(this.#path("titles.safetensors"))
      ? await readTitles(await this.#tensors("titles"))
      : undefined;
    return {
      list: ids.map((id, row) => ({
        id,
        title: titles?.[row] ?? "",
        text: "",
        ...(fields?.[row] && { fields: fields[row] }),
      })),
      catalogue: new ItemCatalogue(ids, vectors),
    };
  }

  writeCounts(counts: Counts): Promise<void> {
    return this.#writeTensors("counts", countsToTensors(counts));
  }

  async readCounts(): Promise<Counts> {
    return await readCounts(await this.#tensors("counts"));
  }

  scorerPath(kind: ScorerKind): string {
    return this.#path(`scorer-${kind}.safetensors`);
  }

  readScorer(kind: ScorerKind): Promise<TensorSource> {
    return openSafetensors([this.scorerPath(kind)]);
  }

  writeBlends(blends: Blends): Promise<void> {
    return writeJson(this.#path("blends.json"), blends);
  }

  async readBlends(): Promise<Blends> {
    const blends = await readOptionalJson(this.#path("blends.json"), blendsSchema);
    if (!blends) throw new InputError(`${this.#path("blends.json")} is missing.`);
    return blends;
  }

  #path(name: string): string {
    return join(this.dir, name);
  }

  #tensors(name: string): Promise<TensorSource> {
    return openSafetensors([this.#path(`${name}.safetensors`)]);
  }

  #writeTensors(name: string, tensors: Readonly<Record<string, HostTensor>>): Promise<void> {
    const lazy = Object.entries(tensors)
      .map(([name, { shape, data }]) => ({ name, shape, load: () => Promise.resolve(data as Float32Array) }));
    return writeSafetensors(this.#path(`${name}.safetensors`), lazy);
  }
}
