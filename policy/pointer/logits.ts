import type { Tape } from "../nn/autodiff/tape.ts";
import { type Option, type PoolBatch, type State, stateKey } from "./batch.ts";

type Lookup = (option: Option) => number;

/** The logits of a batch of pools, in main memory. Each state is computed once, however many completions reach it. */
export class LogitCache {
  readonly #known: Map<string, Lookup>[];

  constructor(private readonly tape: Tape, private readonly batch: PoolBatch) {
    this.#known = batch.pools.map(() => new Map());
  }

  /** The logits of lists of options, each of which belongs to one pool. All new states take one pass together. */
  async logits(requests: readonly { pool: number; options: readonly Option[] }[]): Promise<Float32Array[]> {
    const missing = this.#known.map((): State[] => []);
    for (const { pool, options } of requests) {
      for (const state of new Set(options.map(({ state }) => state))) {
        if (!this.#known[pool].has(stateKey(state))) missing[pool].push(state);
      }
    }
    if (missing.some(({ length }) => length > 0)) await this.#compute(missing);
    return requests.map(({ pool, options }) =>
      Float32Array.from(options, (option) => this.#known[pool].get(stateKey(option.state))!(option))
    );
  }

  async #compute(states: readonly (readonly State[])[]): Promise<void> {
    using tape = this.tape.branch();
    const decoded = await this.batch.decode(tape, states);
    const logits = await tape.backend.download(decoded.logits);
    const stop = await tape.backend.download(decoded.stop);
    states.forEach((poolStates, pool) => {
      const lookup: Lookup = (option) => {
        const index = decoded.indexOf(pool, option);
        return (index < logits.length ? logits[index] : stop[index - logits.length]) + option.bias;
      };
      for (const state of poolStates) this.#known[pool].set(stateKey(state), lookup);
    });
  }
}
