import { chunks, range, spread } from "../../base/lists.ts";
import type { Backend } from "../../compute/backend.ts";
import { type Example, isAnswerable } from "../../ranking/example.ts";
import { byScoreWithRandomTies } from "../../ranking/order.ts";
import type { TensorSource } from "../safetensors.ts";
import { bestOf } from "./best.ts";
import { type Blend, DEFAULT_BLEND, fitBlend, SIGNALS, weightsOf } from "./blend.ts";
import type { ItemCatalogue } from "./catalogue.ts";
import type { Counts } from "./counts.ts";
import { FrozenScorer } from "./frozen_scorer.ts";
import { HistoryReader, type LookUpOptions, type Problem } from "./history_reader.ts";
import { fitProjection, project, type Projection } from "./projection.ts";
import { type Item, Signals } from "./signals.ts";
import { dot } from "./vectors.ts";
import type { ScorerSettings } from "./weights.ts";
import { WordIndex } from "./word_index.ts";

/** A row of {@link Recommender.describe} is the blend, the signals, and then a unit vector. */
export const SCALAR_FEATURES = 1 + SIGNALS.length;
export const VECTOR_FEATURES = 32;

/** Histories are read this many at a time, or fewer if that many scores of the catalogue would pass the limit. */
const BATCH = 64;
const MOST_SCORES = 2 ** 23;
/** The blend is fitted to about this many candidates at most. */
const MOST_FITTED = 400_000;
const SAMPLE_SIZE = 2048;

export interface RecommenderParts {
  readonly catalogue: ItemCatalogue;
  readonly counts: Counts;
  readonly settings: ScorerSettings;
  /** Holds the scorer's weights, and perhaps others. They are copied, so training may go on. */
  readonly weights: TensorSource;
  /** The name of each item of the catalogue. Default: its id. */
  readonly names?: readonly string[];
}

export interface RetrievalRequest {
  readonly history: readonly string[];
  readonly exclude?: readonly string[];
}

export interface OrderOptions extends LookUpOptions {
  /** The weights of the signals in the order, and in the first feature. Default: the unfitted ones. */
  readonly blend?: Blend;
}

/** The first stage of recommendation: it retrieves pools and describes their candidates. Calls must not overlap. */
export class Recommender implements Disposable {
  readonly #reader: HistoryReader;
  readonly #signals: Signals;
  readonly #catalogue: ItemCatalogue;

  /** @param projection Takes an embedding to the unit vector of a description. */
  private constructor(
    { catalogue, counts, settings, names }: RecommenderParts,
    private readonly scorer: FrozenScorer,
    private readonly projection: Projection,
  ) {
    this.#catalogue = catalogue;
    const words = new WordIndex(names ?? catalogue.ids);
    this.#reader = new HistoryReader(catalogue, scorer, words, settings.max_history);
    this.#signals = new Signals(counts, words, projection.mean, scorer.vectorWidth - settings.width);
  }

  static async open(backend: Backend, parts: RecommenderParts): Promise<Recommender> {
    const { catalogue, counts, settings, weights } = parts;
    using stack = new DisposableStack();
    const scorer = stack.use(
      await FrozenScorer.load(backend, weights, settings, catalogue, counts.popularity),
    );
    const sample = await scorer.vectorsAt(spread(range(catalogue.size), SAMPLE_SIZE));
    const recommender = new Recommender(
      parts,
      scorer,
      fitProjection(sample, settings.width, VECTOR_FEATURES),
    );
    stack.move();
    return recommender;
  }

  /** For each request, the best `size` items of the catalogue that it neither holds nor excludes, best first. */
  async retrieve(
    requests: readonly RetrievalRequest[],
    size: number,
    options: OrderOptions = {},
  ): Promise<string[][]> {
    const { blend = DEFAULT_BLEND } = options;
    const pools: string[][] = [];
    const fitting = 2 ** Math.floor(Math.log2(MOST_SCORES / this.#catalogue.size));
    for (const batch of chunks(requests, Math.max(1, Math.min(BATCH, fitting)))) {
      const { readings } = await this.#reader.read(
        batch.map(({ history }) => ({ history, candidates: [] })),
        options,
      );
      const scanned = await this.scorer.scan(readings.map((reading) => this.#signals.query(reading, blend)));
      batch.forEach(({ history, exclude = [] }, index) => {
        const scores = scanned[index];
        this.#signals.complete(scores, readings[index], blend);
        for (const row of this.#catalogue.rowsOf(history.concat(exclude))) scores[row] = -Infinity;
        pools.push(bestOf(scores, size).map((row) => this.#catalogue.ids[row]));
      });
    }
    return pools;
  }

  /** A row for each candidate, which does not depend on the rest of its pool. See {@link SCALAR_FEATURES}. */
  describe(examples: readonly Problem[], options: OrderOptions = {}): Promise<Float32Array[][]> {
    const weights = weightsOf(options.blend ?? DEFAULT_BLEND);
    const directions = new WeakMap<Float32Array, Float32Array>();
    return this.#mapPools(examples, options, (signals, items) =>
      items.map(({ vector }, at) => {
        if (!directions.has(vector)) directions.set(vector, project(this.projection, vector));
        const row = new Float32Array(SCALAR_FEATURES + VECTOR_FEATURES);
        row[0] = dot(weights, signals[at]);
        row.set(signals[at], 1);
        row.set(directions.get(vector)!, SCALAR_FEATURES);
        return row;
      }));
  }

  /** Each example's whole pool, best first. */
  async rank(examples: readonly Example[], options: OrderOptions = {}): Promise<string[][]> {
    const weights = weightsOf(options.blend ?? DEFAULT_BLEND);
    const scores = await this.#mapPools(
      examples,
      options,
      (signals) => signals.map((row) => dot(weights, row)),
    );
    return examples.map((example, index) => byScoreWithRandomTies(example, scores[index]));
  }

  /** The blend that best finds the relevant candidates of `examples`, whose users scorer and counts have not seen. */
  async fitBlend(examples: readonly Example[], options: LookUpOptions = {}): Promise<Blend> {
    const hits = examples.filter(isAnswerable);
    const most = Math.ceil(MOST_FITTED / (hits[0]?.candidates.length ?? 1));
    const fitted = spread(hits, most);
    const signals = await this.#mapPools(fitted, options, (signals) => signals);
    return fitBlend(fitted.map(({ candidates, relevant }, index) => ({
      signals: signals[index],
      grades: candidates.map(({ id }) => relevant.get(id) ?? 0),
    })));
  }

  [Symbol.dispose](): void {
    this.scorer[Symbol.dispose]();
  }

  async #mapPools<T>(
    examples: readonly Problem[],
    options: LookUpOptions,
    transform: (signals: Float32Array[], items: Item[]) => T,
  ): Promise<T[]> {
    const results: T[] = [];
    for (const batch of chunks(examples, BATCH)) {
      const { readings, pools } = await this.#reader.read(batch, options);
      results.push(...pools.map((pool, index) => transform(this.#signals.of(readings[index], pool), pool)));
    }
    return results;
  }
}
