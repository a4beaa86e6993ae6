import { mapBatches, range, subsample } from "../../../base/lists.ts";
import type { Backend } from "../../../compute/backend.ts";
import { type Example, isAnswerable } from "../../../ranking/example.ts";
import { byScoreWithRandomTies } from "../../../ranking/order.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import { type Blend, DEFAULT_BLEND, fitBlend, SIGNALS, weightsOf } from "./blend.ts";
import type { Counts } from "./counts.ts";
import { FrozenScorer } from "./frozen_scorer.ts";
import { HistoryReader, type LookUpOptions, type RankingRequest } from "./history_reader.ts";
import type { ItemCatalogue } from "./item_catalogue.ts";
import { fitProjection, project, type Projection } from "./projection.ts";
import { type Item, Signals } from "./signals.ts";
import { topK } from "./top_k.ts";
import { dot } from "./vectors.ts";
import type { ScorerSettings } from "./weights.ts";
import { WordIndex } from "./word_index.ts";

/** A row of {@link Recommender.describe} is the blend, the signals, and then a unit vector. */
export const SCALAR_FEATURES = 1 + SIGNALS.length;
export const VECTOR_FEATURES = 32;

/** Histories in a batch. Retrieval takes fewer where their scores over the catalogue would exceed `MAX_SCORES`. */
const BATCH = 64;
const MAX_SCORES = 2 ** 23;
/** The blend is fitted to about this many candidates at most. */
const MAX_FITTED = 400_000;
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
    const sample = await scorer.vectorsAt(subsample(range(catalogue.size), SAMPLE_SIZE));
    const projection = fitProjection(sample, settings.width, VECTOR_FEATURES);
    const recommender = new Recommender(parts, scorer, projection);
    stack.move();
    return recommender;
  }

  /** For each request, the best `size` items of the catalogue that it neither holds nor excludes, best first. */
  retrieve(
    requests: readonly Pick<Example, "history" | "exclude">[],
    size: number,
    options: OrderOptions = {},
  ): Promise<string[][]> {
    const { blend = DEFAULT_BLEND } = options;
    const fitting = 2 ** Math.floor(Math.log2(MAX_SCORES / this.#catalogue.size));
    return mapBatches(requests, Math.max(1, Math.min(BATCH, fitting)), async (batch) => {
      const withoutPools = batch.map(({ history }) => ({ history, candidates: [] }));
      const { users } = await this.#reader.read(withoutPools, options);
      const scanned = await this.scorer.scan(users.map((user) => this.#signals.query(user, blend)));
      return batch.map(({ history, exclude = [] }, index) => {
        const scores = scanned[index];
        this.#signals.complete(scores, users[index], blend);
        for (const row of this.#catalogue.rowsOf(history.concat(exclude))) scores[row] = -Infinity;
        return topK(scores, size).map((row) => this.#catalogue.ids[row]);
      });
    });
  }

  /** A row for each candidate, which does not depend on the rest of its pool. See {@link SCALAR_FEATURES}. */
  describe(examples: readonly RankingRequest[], options: OrderOptions = {}): Promise<Float32Array[][]> {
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

  /** The blend that best finds the relevant candidates of `examples`, whose users the scorer and counts never saw. */
  async fitBlend(examples: readonly Example[], options: LookUpOptions = {}): Promise<Blend> {
    const hits = examples.filter(isAnswerable);
    const most = Math.ceil(MAX_FITTED / (hits[0]?.candidates.length ?? 1));
    const fitted = subsample(hits, most);
    const signals = await this.#mapPools(fitted, options, (signals) => signals);
    return fitBlend(fitted.map(({ candidates, relevant }, index) => ({
      signals: signals[index],
      grades: candidates.map(({ id }) => relevant.get(id) ?? 0),
    })));
  }

  [Symbol.dispose](): void {
    this.scorer[Symbol.dispose]();
  }

  #mapPools<T>(
    examples: readonly RankingRequest[],
    options: LookUpOptions,
    transform: (signals: Float32Array[], items: Item[]) => T,
  ): Promise<T[]> {
    return mapBatches(examples, BATCH, async (batch) => {
      const { users, pools } = await this.#reader.read(batch, options);
      return pools.map((pool, index) => transform(this.#signals.of(users[index], pool), pool));
    });
  }
}
