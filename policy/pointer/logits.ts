import type { Tape } from "../nn/autodiff/tape.ts";
import { type Option, type Pass, type PoolBatch, type State, stateKey, statesOf } from "./batch.ts";

type Lookup = (option: Option) => number;

/** The logits of a batch of pools, in main memory. Each state is computed once, however many completions reach it. */
export class LogitCache {
  readonly #known: Map<string, Lookup>[];

  constructor(private readonly tape: Tape, private readonly batch: PoolBatch) {
    this.#known = batch.pools.map(() => new Map());
  }

  /** The logits of lists of options, each of which belongs to one pool. New states are computed together. */
  async logits(requests: readonly { pool: number; options: readonly Option[] }[]): Promise<number[][]> {
    const missing = this.#known.map((): State[] => []);
    for (const { pool, options } of requests) {
      for (const state of statesOf(options)) {
        if (!this.#known[pool].has(stateKey(state))) missing[pool].push(state);
      }
    }
    for (const pass of this.batch.passes(missing)) await this.#compute(pass);
    return requests.map(({ pool, options }) => {
      let lookup: Lookup;
      return options.map((option, at) => {
        if (option.state !== options[at - 1]?.state) lookup = this.#known[pool].get(stateKey(option.state))!;
        return lookup(option);
      });
    });
  }

  async #compute(pass: Pass): Promise<void> {
    using tape = this.tape.branch();
    const decoded = await this.batch.decode(tape, pass);
    const logits = await tape.backend.download(decoded.logits);
    const stop = await tape.backend.download(decoded.stop);
    for (const [pool, states] of pass) {
      const lookup: Lookup = (option) => {
        const index = decoded.indexOf(pool, option);
        return (index < logits.length ? logits[index] : stop[index - logits.length]) + option.bias;
      };
      for (const key of states.keys()) this.#known[pool].set(key, lookup);
    }
  }
}
