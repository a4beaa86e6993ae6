import { checkAborted } from "../base/abort.ts";
import { chunks, mapBatches, partitionPoint, range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Backend, DeviceTensor, DeviceTensors } from "../compute/backend.ts";
import { elementCount } from "../compute/shape.ts";
import { Tape } from "../policy/nn/autodiff/tape.ts";
import { dropoutMask } from "../policy/nn/transformer/transformer.ts";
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

type Lists = readonly (readonly string[])[];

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
  using states = new Tape(backend);
  const model = new Gru4Rec(train, states, new Random(seed, "gru4rec"));
  let state = model.initialState();
  let best = { epoch: -1, ndcg: -1, state };
  for (let epoch = 0; epoch < maxEpochs && epoch - best.epoch <= PATIENCE; epoch++) {
    for (const batch of model.epoch()) {
      await checkAborted(signal);
      const before = state;
      state = await model.step(before, batch);
      if (before !== best.state) states.release(...Object.values(before));
    }
    const rankings = await model.rank(state, validation);
    const ndcg = evaluate(validation, rankings.map((ranking) => ({ ranking })))["ndcg@5"];
    if (!(ndcg > best.ndcg)) continue;
    if (best.state !== state) states.release(...Object.values(best.state));
    best = { epoch, ndcg, state };
  }
  return await model.rank(best.state, test);
}

class Gru4Rec {
  /** Row 0 pads histories, and stands for the items that training never saw. */
  readonly #rows: ReadonlyMap<string, number>;
  readonly #sequences: Lists;
  readonly #length: number;
  readonly #logQ: Float32Array;
  readonly #cdf: readonly number[];

  /** @param states Owns every state that it makes. */
  constructor(train: readonly Example[], private readonly states: Tape, private readonly random: Random) {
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
  }

  initialState(): DeviceTensors<State> {
    const shapes = {
      items: [this.#logQ.length, WIDTH],
      itemBias: [this.#logQ.length],
      input: [WIDTH, 3 * WIDTH],
      recurrent: [WIDTH, 3 * WIDTH],
      gateBias: [3 * WIDTH],
    };
    const state: Record<string, DeviceTensor> = {};
    for (const [name, shape] of Object.entries(shapes)) {
      const zeros = new Float32Array(elementCount(shape));
      const bound = shape.length === 2 ? Math.sqrt(6 / sum(shape)) : 0;
      state[name] = this.states.constant(zeros.map(() => bound * (2 * this.random.next() - 1)), shape);
      state[`${name}.squares`] = this.states.constant(zeros, shape);
    }
    return state as DeviceTensors<State>;
  }

  /** The batches of one epoch. */
  epoch(): Lists[] {
    return chunks(this.random.shuffled(this.#sequences), BATCH);
  }

  async step(state: DeviceTensors<State>, batch: Lists): Promise<DeviceTensors<State>> {
    using tape = this.states.branch();
    const next = this.#padded(batch.map((sequence) => sequence.slice(1)), this.#length);
    return await this.states.run(trainStep, {
      ...state,
      ...this.#histories(tape, batch.map((sequence) => sequence.slice(0, -1))),
      next: tape.constant(next, [BATCH, this.#length]),
      negatives: tape.constant(Int32Array.from(range(NEGATIVES), () => this.#drawNegative()), [NEGATIVES]),
      logQ: tape.constant(this.#logQ.slice(), [this.#logQ.length]),
      itemDropout: this.#dropoutMask(tape),
      stateDropout: this.#dropoutMask(tape),
    }, { learningRate: LEARNING_RATE });
  }

  /** Each pool, best first. Items that training never saw come last. */
  rank(state: DeviceTensors<State>, examples: readonly Example[]): Promise<string[][]> {
    const size = examples.reduce((largest, { candidates }) => Math.max(largest, candidates.length), 1);
    return mapBatches(examples, BATCH, async (batch) => {
      using tape = this.states.branch();
      const pools = batch.map(({ candidates }) => candidates.map(({ id }) => id));
      const outputs = await tape.run(scorePools, {
        ...state,
        ...this.#histories(tape, batch.map(({ history }) => history.filter((id) => this.#rows.has(id)))),
        pools: tape.constant(this.#padded(pools, size), [BATCH, size]),
      }, undefined);
      const scores = await tape.backend.download(outputs.scores);
      return pools.map((pool, row) => {
        const start = (row + 1) * size - pool.length;
        const own = pool.map((id, i) => this.#rows.has(id) ? scores[start + i] : -Number.MAX_VALUE);
        return byScoreWithRandomTies(batch[row], own);
      });
    });
  }

  #histories(tape: Tape, histories: Lists): DeviceTensors<Histories> {
    const [ids, shape] = [this.#padded(histories, this.#length), [BATCH, this.#length]];
    const mask = Float32Array.from(ids, (row) => Number(row > 0));
    return { history: tape.constant(ids, shape), mask: tape.constant(mask, shape) };
  }

  /** The rows of each list's last `length` items, padded on the left, and to a whole batch so that shapes repeat. */
  #padded(lists: Lists, length: number): Int32Array {
    const ids = new Int32Array(BATCH * length);
    lists.forEach((list, index) => {
      const rows = list.slice(-length).map((id) => this.#rows.get(id) ?? 0);
      ids.set(rows, (index + 1) * length - rows.length);
    });
    return ids;
  }

  #dropoutMask(tape: Tape): DeviceTensor {
    return dropoutMask(tape, [BATCH, this.#length, WIDTH], { rate: DROPOUT, random: this.random });
  }

  #drawNegative(): number {
    const draw = this.random.next();
    return 1 + partitionPoint(this.#cdf.length - 1, (index) => this.#cdf[index] <= draw);
  }
}
