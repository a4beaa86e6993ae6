/** Lays pools and their states out as the network's tensors, and finds a decision's logits in its output. */
import type { DeviceTensor, DeviceTensors, Tensors } from "../../compute/backend.ts";
import { under } from "../nn/autodiff/operation.ts";
import type { Tape } from "../nn/autodiff/tape.ts";
import { bucket } from "../nn/transformer/sizes.ts";
import type { Dropout } from "../nn/transformer/transformer.ts";
import type { FeatureSizes, PoolFeatures } from "./features.ts";
import { type Decision, STOP } from "./grammar.ts";
import { COUNTED_PICKS, decode, embed, HEAD_COUNT, HEADS } from "./network.ts";

/** Vectors are scaled to this norm, which sets how fast their weights learn relative to those of the scalars. */
const VECTOR_LENGTH = 4;

/** Added to the logits of what cannot be picked. It is small, so that logits survive rounding where all are masked. */
const MASK_VALUE = -1e4;

/** How much lower a ranking's logit is for each place further down the slate, before the rank head corrects it. */
const PICK_ORDER_LOGIT = 1;

/** What has been picked. Its order does not matter to the network. */
export type State = readonly number[];

const keys = new WeakMap<State, string>();

export function stateKey(state: State): string {
  const key = keys.get(state) ?? state.toSorted((a, b) => a - b).join();
  keys.set(state, key);
  return key;
}

/** Where one logit of a decision is to be found. */
export interface Option {
  readonly state: State;
  readonly token: number;
  readonly head: number;
  /** Added to the logit. */
  readonly bias: number;
}

/** An item is ranked by the network's output in the state where it was picked, so ranking needs no forward pass. */
export function optionsOf({ picked, earlier, ranked, allowed }: Decision): Option[] {
  return allowed.map((token) => {
    if (!ranked) return { state: picked, token, head: HEADS.pick, bias: 0 };
    const place = picked.indexOf(token);
    return { state: earlier[place], token, head: HEADS.rank, bias: -PICK_ORDER_LOGIT * place };
  });
}

/** What a forward pass needs besides its pools. */
export interface NetworkSettings {
  readonly weights: DeviceTensors;
  readonly sizes: FeatureSizes;
  readonly dropout?: Dropout;
}

/** The network's outputs for some states of each pool. */
export interface Decoded {
  readonly logits: DeviceTensor;
  readonly stop: DeviceTensor;
  /** The index of an option's logit in the concatenation of `logits` and `stop`, both flattened. */
  indexOf(pool: number, option: Omit<Option, "bias">): number;
}

/** Pools that have been embedded, padded to sizes that are likely to be compiled already. */
export class PoolBatch {
  private constructor(
    readonly pools: readonly PoolFeatures[],
    private readonly sizes: FeatureSizes,
    private readonly shared: DeviceTensors<Tensors<"embedded" | "priors">>,
  ) {}

  static async embed(
    tape: Tape,
    pools: readonly PoolFeatures[],
    { weights, sizes, dropout }: NetworkSettings,
  ): Promise<PoolBatch> {
    const shape = [bucket(pools.length), bucket(Math.max(...pools.map((pool) => pool.candidates.length)))];
    const [priors, scalars, vectors] = [1, sizes.scalars, sizes.vector].map((width) =>
      new Float32Array(shape[0] * shape[1] * width)
    );
    pools.forEach(({ candidates }, pool) =>
      candidates.forEach((candidate, index) => {
        const row = pool * shape[1] + index;
        priors[row] = candidate.prior;
        scalars.set(candidate.scalars, row * sizes.scalars);
        writeScaled(candidate.vector, vectors.subarray(row * sizes.vector), dropout);
      })
    );
    const { embedded } = await tape.run(embed, {
      ...under("embed.", weights),
      scalars: tape.constant(scalars, [...shape, sizes.scalars]),
      vectors: tape.constant(vectors, [...shape, sizes.vector]),
    }, undefined);
    return new PoolBatch(pools, sizes, {
      ...under("decode.", weights),
      embedded,
      priors: tape.constant(priors, shape),
    });
  }

  /** Runs the network on `wanted`, a list of states for each pool. Equal states are computed once. */
  async decode(tape: Tape, wanted: readonly (readonly State[])[]): Promise<Decoded> {
    const distinct = wanted.map((states) => new Map(states.map((state) => [stateKey(state), state])));
    const [pools, candidates] = this.shared.embedded.shape;
    const states = bucket(Math.max(...distinct.map(({ size }) => size)));
    const { links: linkCount } = this.sizes;
    const [picked, counts, links] = [candidates, COUNTED_PICKS, candidates * linkCount].map((width) =>
      new Float32Array(pools * states * width)
    );
    const mask = new Float32Array(picked.length).fill(MASK_VALUE);
    const rows = distinct.map((byKey, pool) =>
      new Map([...byKey].map(([key, state], index) => {
        const row = pool * states + index;
        mask.fill(0, row * candidates, row * candidates + this.pools[pool].candidates.length);
        for (const pick of state) {
          picked[row * candidates + pick] = 1 / state.length;
          mask[row * candidates + pick] = MASK_VALUE;
        }
        counts[row * COUNTED_PICKS + Math.min(state.length, COUNTED_PICKS - 1)] = 1;
        this.pools[pool].links(state).forEach((values, candidate) =>
          links.set(values, (row * candidates + candidate) * linkCount)
        );
        return [key, row];
      }))
    );
    const { logits, stop } = await tape.run(decode, {
      ...this.shared,
      picked: tape.constant(picked, [pools, states, candidates]),
      mask: tape.constant(mask, [pools, states, candidates]),
      counts: tape.constant(counts, [pools, states, COUNTED_PICKS]),
      links: tape.constant(links, [pools, states, candidates, linkCount]),
    }, undefined);

    // The options of a decision mostly share one state, whose key is then made once.
    let latest: { pool: number; state: State; row: number } | undefined;
    const indexOf: Decoded["indexOf"] = (pool, { state, token, head }) => {
      if (latest?.state !== state || latest.pool !== pool) {
        latest = { pool, state, row: rows[pool].get(stateKey(state)) ?? NaN };
      }
      return token === STOP
        ? pools * states * candidates * HEAD_COUNT + latest.row
        : (latest.row * candidates + token) * HEAD_COUNT + head;
    };
    return { logits, stop, indexOf };
  }
}

function writeScaled(vector: Float32Array, target: Float32Array, dropout?: Dropout): void {
  let squares = 0;
  for (let i = 0; i < vector.length; i++) squares += vector[i] * vector[i];
  const scale = VECTOR_LENGTH / (Math.sqrt(squares) || 1) / (1 - (dropout?.rate ?? 0));
  for (let i = 0; i < vector.length; i++) {
    if (!dropout || dropout.random.next() >= dropout.rate) target[i] = vector[i] * scale;
  }
}
