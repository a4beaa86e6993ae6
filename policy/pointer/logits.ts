import type { DeviceTensors } from "../../compute/backend.ts";
import type { Tape } from "../autodiff/tape.ts";
import { type Option, PoolBatch, type State, stateKey } from "./batch.ts";
import type { FeatureSizes, PoolFeatures } from "./features.ts";

type Lookup = (option: Option) => number;

/** The logits of a batch of pools, in main memory. Each state is computed once, however many completions reach it. */
export class LogitCache {
  readonly #known: Map<string, Lookup>[];

  private constructor(private readonly tape: Tape, private readonly batch: PoolBatch, pools: number) {
    this.#known = Array.from({ length: pools }, () => new Map());
  }

  static async open(
    tape: Tape,
    weights: DeviceTensors,
    sizes: FeatureSizes,
    pools: readonly PoolFeatures[],
  ): Promise<LogitCache> {
    return new LogitCache(tape, await PoolBatch.embed(tape, weights, sizes, pools), pools.length);
  }

  /** The logits of lists of options, each of which belongs to one pool. All new states take one pass together. */
  async logits(requests: readonly { pool: number; options: readonly Option[] }[]): Promise<Float32Array[]> {
    const missing = this.#known.map((): State[] => []);
    const keys = new Map<State, string>();
    for (const { pool, options } of requests) {
      for (const state of new Set(options.map(({ state }) => state))) {
        const key = stateKey(state);
        keys.set(state, key);
        if (!this.#known[pool].has(key)) missing[pool].push(state);
      }
    }
    if (missing.some(({ length }) => length > 0)) await this.#compute(missing);
    return requests.map(({ pool, options }) =>
      Float32Array.from(options, (option) => this.#known[pool].get(keys.get(option.state)!)!(option))
    );
  }

  async #compute(states: readonly (readonly State[])[]): Promise<void> {
    using tape = this.tape.branch();
    const decoded = await this.batch.decode(tape, states);
    const logits = await tape.backend.download(decoded.logits);
    const stop = await tape.backend.download(decoded.stop);
    states.forEach((own, pool) => {
      const lookup: Lookup = (option) => {
        const place = decoded.placeOf(pool, option);
        return (place < logits.length ? logits[place] : stop[place - logits.length]) + option.bias;
      };
      for (const state of own) this.#known[pool].set(stateKey(state), lookup);
    });
  }
}
