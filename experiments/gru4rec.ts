import { checkAborted } from "../base/abort.ts";
import { chunks, mapValues, partitionPoint, range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Backend, DeviceTensor, DeviceTensors, Shape } from "../compute/backend.ts";
import { tally } from "../ranking/baselines/ranker.ts";
import type { Example } from "../ranking/example.ts";
import { evaluate } from "../ranking/metrics.ts";
import { byScoreWithRandomTies } from "../ranking/order.ts";
import { type Histories, scorePools, type State, trainStep } from "./gru4rec_network.ts";

const WIDTH = 100;
const BATCH = 64;
const LEARNING_RATE = 0.05;
const NEGATIVES = 256;
/** Negatives are drawn in proportion to this power of an item's frequency. */
const POPULARITY_POWER = 0.5;
const DROPOUT = 0.3;
const MAX_HISTORY = 20;
/** Training stops after this many epochs without a better validation NDCG@5. */
const PATIENCE = 3;

type HostTensor = [data: Float32Array | Int32Array, shape: Shape];
type HostTensors<Named> = Record<keyof Named, HostTensor>;

export interface Gru4RecOptions {
  readonly seed: number;
  /** 100 by default. */
  readonly maxEpochs?: number;
  readonly signal?: AbortSignal;
}

/** Trains GRU4Rec (Hidasi et al., 2016), and ranks the test pools with the epoch that did best on validation. */
export async function gru4rec(
  { train, validation, test }: Readonly<Record<"train" | "validation" | "test", readonly Example[]>>,
  backend: Backend,
  { seed, maxEpochs = 100, signal }: Gru4RecOptions,
): Promise<string[][]> {
  using model = new Gru4Rec(train, backend, new Random(seed, "gru4rec"));
  let best = { epoch: -1, ndcg: -1, state: {} as HostTensors<State> };
  for (let epoch = 0; epoch < maxEpochs && epoch - best.epoch <= PATIENCE; epoch++) {
    await model.trainEpoch(signal);
    const rankings = await model.rank(validation);
    const ndcg = evaluate(validation, rankings.map((ranking) => ({ ranking })))["ndcg@5"];
    if (ndcg > best.ndcg) best = { epoch, ndcg, state: await model.snapshot() };
  }
  model.restore(best.state);
  return await model.rank(test);
}

class Gru4Rec implements Disposable {
  /** Row 0 pads histories, and stands for the items that training never saw. */
  readonly #rows: ReadonlyMap<string, number>;
  readonly #sequences: readonly (readonly string[])[];
  readonly #length: number;
  readonly #logQ: Float32Array;
  readonly #cdf: readonly number[];
  #state: DeviceTensors<State>;

  constructor(train: readonly Example[], private readonly backend: Backend, private readonly random: Random) {
    this.#sequences = train.flatMap(({ history, relevant }) =>
      [...relevant.keys()].map((answer) => [...history.slice(-MAX_HISTORY), answer])
    );
    this.#length = this.#sequences.reduce((longest, { length }) => Math.max(longest, length - 1), 1);
    const counts = tally(this.#sequences.flat());
    this.#rows = new Map([...counts.keys()].map((id, index) => [id, index + 1]));
    const weights = [...counts.values()].map((count) => count ** POPULARITY_POWER);
    const total = sum(weights);
    let running = 0;
    this.#cdf = weights.map((weight) => running += weight / total);
    this.#logQ = Float32Array.from([0, ...weights.map((weight) => Math.log(weight / total))]);
    this.#state = this.#upload(initialState(counts.size + 1, random));
  }

  async trainEpoch(signal?: AbortSignal): Promise<void> {
    for (const batch of chunks(this.random.shuffled(this.#sequences), BATCH)) {
      await checkAborted(signal);
      const inputs = this.#upload({
        ...this.#histories(batch.map((sequence) => sequence.slice(0, -1))),
        next: this.#padded(batch.map((sequence) => sequence.slice(1)), this.#length),
        negatives: [Int32Array.from(range(NEGATIVES), () => this.#drawNegative()), [NEGATIVES]],
        logQ: [this.#logQ.slice(), [this.#logQ.length]],
        itemDropout: this.#dropoutMask(),
        stateDropout: this.#dropoutMask(),
      });
      const state = await this.backend
        .run(trainStep, { ...this.#state, ...inputs }, { learningRate: LEARNING_RATE })
        .finally(() => release(inputs));
      release(this.#state);
      this.#state = state;
    }
  }

  /** Each pool, best first. Items that training never saw come last. */
  async rank(examples: readonly Example[]): Promise<string[][]> {
    const size = examples.reduce((largest, { candidates }) => Math.max(largest, candidates.length), 1);
    const rankings: string[][] = [];
    for (const batch of chunks(examples, BATCH)) {
      const pools = batch.map(({ candidates }) => candidates.map(({ id }) => id));
      const histories = batch.map(({ history }) => history.filter((id) => this.#rows.has(id)));
      const inputs = this.#upload({ ...this.#histories(histories), pools: this.#padded(pools, size) });
      const outputs = await this.backend.run(scorePools, { ...this.#state, ...inputs }, undefined)
        .finally(() => release(inputs));
      using output = outputs.scores;
      const scores = await this.backend.download(output);
      rankings.push(...pools.map((pool, row) => {
        const start = (row + 1) * size - pool.length;
        return byScoreWithRandomTies(
          batch[row],
          pool.map((id, i) => this.#rows.has(id) ? scores[start + i] : -Number.MAX_VALUE),
        );
      }));
    }
    return rankings;
  }

  async snapshot(): Promise<HostTensors<State>> {
    const state: Record<string, HostTensor> = {};
    for (const [name, tensor] of Object.entries(this.#state)) {
      state[name] = [await this.backend.download(tensor), tensor.shape];
    }
    return state as HostTensors<State>;
  }

  restore(state: HostTensors<State>): void {
    release(this.#state);
    this.#state = this.#upload(state);
  }

  [Symbol.dispose](): void {
    release(this.#state);
  }

  #upload<Name extends string>(tensors: Record<Name, HostTensor>): Record<Name, DeviceTensor> {
    const uploaded = mapValues<HostTensor, DeviceTensor>(tensors, (host) => this.backend.upload(...host));
    return uploaded as Record<Name, DeviceTensor>;
  }

  #histories(histories: readonly (readonly string[])[]): HostTensors<Histories> {
    const [ids, shape] = this.#padded(histories, this.#length);
    return { history: [ids, shape], mask: [Float32Array.from(ids, (row) => Number(row > 0)), shape] };
  }

  /** The rows of each list's last `length` items, padded on the left, and to a whole batch so that shapes repeat. */
  #padded(lists: readonly (readonly string[])[], length: number): [Int32Array, Shape] {
    const ids = new Int32Array(BATCH * length);
    lists.forEach((list, index) => {
      const rows = list.slice(-length).map((id) => this.#rows.get(id) ?? 0);
      ids.set(rows, (index + 1) * length - rows.length);
    });
    return [ids, [BATCH, length]];
  }

  #dropoutMask(): [Float32Array, Shape] {
    const mask = new Float32Array(BATCH * this.#length * WIDTH);
    for (let i = 0; i < mask.length; i++) mask[i] = this.random.next() < DROPOUT ? 0 : 1 / (1 - DROPOUT);
    return [mask, [BATCH, this.#length, WIDTH]];
  }

  #drawNegative(): number {
    const draw = this.random.next();
    return 1 + partitionPoint(this.#cdf.length - 1, (index) => this.#cdf[index] <= draw);
  }
}

function initialState(items: number, random: Random): HostTensors<State> {
  const shapes = {
    items: [items, WIDTH],
    itemBias: [items],
    input: [WIDTH, 3 * WIDTH],
    recurrent: [WIDTH, 3 * WIDTH],
    gateBias: [3 * WIDTH],
  };
  const state: Record<string, HostTensor> = {};
  for (const [name, shape] of Object.entries(shapes)) {
    const zeros = new Float32Array(shape.reduce((size, length) => size * length));
    const bound = shape.length === 2 ? Math.sqrt(6 / sum(shape)) : 0;
    state[name] = [zeros.map(() => bound * (2 * random.next() - 1)), shape];
    state[`${name}.squares`] = [zeros, shape];
  }
  return state as HostTensors<State>;
}

function release(tensors: DeviceTensors): void {
  for (const tensor of Object.values(tensors)) tensor[Symbol.dispose]();
}
