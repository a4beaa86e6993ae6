import { join } from "node:path";
import { checkAborted } from "../../../base/abort.ts";
import { InputError } from "../../../base/errors.ts";
import { mapBatches } from "../../../base/lists.ts";
import { quote } from "../../../base/text.ts";
import type { Backend } from "../../../compute/backend.ts";
import type { ModelSettings } from "../../../configs/schema/model.ts";
import type { Candidate, Example } from "../../../ranking/example.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import type { Encode } from "../../nn/encoder/encoding.ts";
import { LazyEncoder } from "../../nn/encoder/lazy.ts";
import type { Spec } from "../../spec.ts";
import { type FirstStage, isEncoded } from "../first_stage.ts";
import { openEncoder } from "../spec.ts";
import { type Blend, DEFAULT_BLEND } from "./blend.ts";
import type { Counts } from "./counts.ts";
import { checkHistory, itemText } from "./examples.ts";
import { ITEM_FEATURES, itemEncoding } from "./features.ts";
import { type Blends, type Items, type PoolKind, RECOMMENDER, RecommenderFolder } from "./files.ts";
import type { LookUpOptions } from "./history_reader.ts";
import { Recommender } from "./recommender.ts";

/** It yields to the event loop after this many examples, so that `status` is answered and a stop is noticed. */
const BATCH = 128;

export interface ItemStageParts {
  readonly items: Items;
  readonly counts: Counts;
  readonly scorer: TensorSource;
  readonly model: ModelSettings;
  /** Without them, the default ones. */
  readonly blends?: Blends;
  /** Reads the titles of items outside the catalogue. The stage takes ownership of it. */
  readonly encoder?: { readonly encode: Encode } & Partial<Disposable>;
  readonly signal?: AbortSignal;
}

/** A recommender under the pointer: it retrieves the pools that are missing, and describes every candidate. */
export class ItemStage implements FirstStage {
  readonly features = ITEM_FEATURES;
  readonly retrieves = true;
  blends: Blends;
  /** Whether an id is the item's name, and so worth reading where a history gives nothing else. */
  readonly #idsAreTitles: boolean;

  private constructor(private readonly recommender: Recommender, private readonly parts: ItemStageParts) {
    this.blends = parts.blends ?? { given: DEFAULT_BLEND, retrieved: DEFAULT_BLEND };
    this.#idsAreTitles = parts.items.list.every(({ title }) => title === "");
  }

  static async open(backend: Backend, parts: ItemStageParts): Promise<ItemStage> {
    const { items: { list, catalogue }, counts, scorer: weights, model: settings } = parts;
    const names = list.map(({ id, title }) => title || id);
    const recommender = await Recommender.open(backend, { catalogue, counts, settings, weights, names });
    return new ItemStage(recommender, parts);
  }

  async encode(examples: readonly Example[], minPoolSize = 0): Promise<readonly Example[]> {
    examples.forEach(checkHistory);
    if (examples.every(isEncoded)) return examples;
    const encoded = new Map<Example, Example>();
    for (const [kind, alike] of Map.groupBy(examples, poolKindOf)) {
      const pooled = kind === "given"
        ? alike.map((one) => this.#withFields(one))
        : await this.retrieve(alike, minPoolSize);
      const empty = pooled.find(({ candidates }) => candidates.length === 0);
      if (empty) {
        throw new InputError(
          `Example ${quote(empty.id)}: its history and "exclude" leave no item to retrieve.`,
        );
      }
      const rows = await this.#inBatches(
        pooled,
        this.blends[kind],
        (batch, options) => this.recommender.describe(batch, options),
      );
      pooled.forEach((example, index) => {
        const candidates = example.candidates
          .map((candidate, at) => ({
            ...candidate,
            encoding: itemEncoding(rows[index][at], kind === "retrieved"),
          }));
        encoded.set(alike[index], { ...example, candidates });
      });
    }
    return examples.map((example) => encoded.get(example)!);
  }

  /** The examples with pools from the whole catalogue, best first, of `model.pool_size` or at least `leastSize`. */
  retrieve(examples: readonly Example[], leastSize = 0): Promise<Example[]> {
    return this.best(examples, Math.max(leastSize, this.parts.model.pool_size), this.blends.retrieved);
  }

  /** The examples with the `size` best items by `blend` as their pools, less the history and `exclude`. */
  async best(examples: readonly Example[], size: number, blend: Blend): Promise<Example[]> {
    const { list, catalogue } = this.parts.items;
    const pools = await this.#inBatches(
      examples,
      blend,
      (batch, options) => this.recommender.retrieve(batch, size, options),
    );
    return examples.map((example, index) => ({
      ...example,
      candidates: catalogue.rowsOf(pools[index]).map((row) => list[row]),
    }));
  }

  /** Each example's own pool, best first by `blend`. */
  rank(examples: readonly Example[], blend: Blend): Promise<string[][]> {
    return this.#inBatches(examples, blend, (batch, options) => this.recommender.rank(batch, options));
  }

  /** The blend that best finds the relevant items in these pools. */
  async fitBlend(examples: readonly Example[]): Promise<Blend> {
    return await this.recommender.fitBlend(examples, await this.#encodeNewTitles(examples));
  }

  unknownItems({ history, candidates }: Example): number {
    const named = new Set([...history, ...candidates.map(({ id }) => id)]);
    return named.size - this.parts.items.catalogue.rowsOf([...named]).length;
  }

  [Symbol.dispose](): void {
    this.recommender[Symbol.dispose]();
    this.parts.encoder?.[Symbol.dispose]?.();
  }

  async #inBatches<T>(
    examples: readonly Example[],
    blend: Blend,
    run: (batch: readonly Example[], options: LookUpOptions & { blend: Blend }) => Promise<T[]>,
  ): Promise<T[]> {
    const options = { ...await this.#encodeNewTitles(examples), blend };
    return await mapBatches(examples, BATCH, async (batch) => {
      await checkAborted(this.parts.signal);
      return run(batch, options);
    });
  }

  /** Encodes the titles of the items that are new to the catalogue. */
  async #encodeNewTitles(examples: readonly Example[]): Promise<LookUpOptions> {
    const { items: { catalogue }, encoder, model } = this.parts;
    if (!encoder) return {};
    const texts = new Map<string, string>();
    for (const { history, candidates } of examples) {
      const named = this.#idsAreTitles
        ? history.slice(-model.max_history).map((id) => ({ id, title: "", text: "" }))
        : [];
      for (const item of [...named, ...candidates]) {
        if (catalogue.rowOf(item.id) === undefined) texts.set(item.id, itemText(item));
      }
    }
    const encodings = texts.size === 0 ? [] : await encoder.encode([...texts.values()].map((text) => [text]));
    const vectors = new Map([...texts.keys()].map((id, index) => [id, encodings[index].vector]));
    return { encodedTitle: (id) => vectors.get(id) };
  }

  /** A request need not repeat what the catalogue knows of its candidates. */
  #withFields(example: Example): Example {
    const { list, catalogue } = this.parts.items;
    const joined = (candidate: Candidate): Candidate => {
      const known = list[catalogue.rowOf(candidate.id) ?? -1]?.fields;
      return known
        ? { ...candidate, fields: candidate.fields ? { ...known, ...candidate.fields } : known }
        : candidate;
    };
    return { ...example, candidates: example.candidates.map(joined) };
  }
}

/** The first stage of the model in `dir`. In training, the coordinator holds it, and examples arrive with its encodings. */
export async function firstStageOf(
  { config: { model }, base }: Spec,
  backend: Backend,
  dir?: string,
): Promise<FirstStage> {
  if (dir === undefined) {
    return {
      features: ITEM_FEATURES,
      encode: (examples) => Promise.resolve(examples),
      [Symbol.dispose]() {},
    };
  }
  const folder = new RecommenderFolder(join(dir, RECOMMENDER));
  return await ItemStage.open(backend, {
    model,
    items: await folder.readItems(),
    counts: await folder.readCounts(),
    scorer: await folder.readScorer("all"),
    blends: await folder.readBlends(),
    encoder: base && new LazyEncoder(await openEncoder(base), model.encoder_tokens, backend),
  });
}

function poolKindOf({ candidates }: Example): PoolKind {
  return candidates.length > 0 ? "given" : "retrieved";
}
