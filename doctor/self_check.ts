import { range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Backend, DeviceTensors, Tensors } from "../compute/backend.ts";
import { tf } from "../compute/tfjs.ts";

/** How a back end did. */
export interface SelfCheck {
  /** The largest distance of a log-probability or a gradient from its value in 64 bits. */
  readonly error: number;
  /** The speed of a large matrix product. */
  readonly gigaflops: number;
  /** The time of one operation on a tiny tensor, which is what a small model waits for. */
  readonly microsecondsPerOperation: number;
}

const ROWS = 24;
const WIDTH = 40;
const TOKENS = 50;

/** A timing is repeated, or made larger, until it takes this long. */
const TIMING_MS = 100;
const PRODUCT_SIZES = [256, 512, 1024, 2048, 4096];
const CHAIN_LENGTH = 100;

export async function selfCheck(backend: Backend): Promise<SelfCheck> {
  return {
    error: await errorOf(backend),
    gigaflops: await productSpeed(backend),
    microsecondsPerOperation: 1000 * await millisecondsOf(backend, chain, 4) / CHAIN_LENGTH,
  };
}

/** A model's head: log-probabilities [rows, tokens], and the gradient of the sum of token 0's. */
function head({ queries, table }: Tensors): Tensors {
  const logProbsOf = (table: tf.Tensor): tf.Tensor => tf.logSoftmax(tf.matMul(queries, table, false, true));
  const gradient = tf.grad((table) => tf.sum(tf.slice(logProbsOf(table), [0, 0], [ROWS, 1])))(table);
  return { logProbs: logProbsOf(table), gradient };
}

/** {@link head} in plain arithmetic. */
function expectedHead(queries: Float32Array, table: Float32Array): Record<string, number[]> {
  const logProbs = range(ROWS).map((row) => {
    const logits = range(TOKENS).map((token) =>
      sum(range(WIDTH).map((i) => queries[row * WIDTH + i] * table[token * WIDTH + i]))
    );
    const logTotal = Math.log(sum(logits.map(Math.exp)));
    return logits.map((logit) => logit - logTotal);
  });
  const gradient = range(TOKENS).flatMap((token) =>
    range(WIDTH).map((i) =>
      sum(logProbs.map((own, row) => (Number(token === 0) - Math.exp(own[token])) * queries[row * WIDTH + i]))
    )
  );
  return { logProbs: logProbs.flat(), gradient };
}

async function errorOf(backend: Backend): Promise<number> {
  const random = new Random("self-check");
  const [queries, table] = [ROWS, TOKENS].map((rows) =>
    new Float32Array(rows * WIDTH).map(() => random.normal())
  );
  const expected = expectedHead(queries, table);
  using stack = new DisposableStack();
  const outputs = await backend.run(head, {
    queries: stack.use(backend.upload(queries, [ROWS, WIDTH])),
    table: stack.use(backend.upload(table, [TOKENS, WIDTH])),
  }, undefined);
  let error = 0;
  for (const name in expected) {
    const actual = await backend.download(stack.use(outputs[name]));
    error = Math.max(error, ...expected[name].map((value, i) => Math.abs(value - actual[i])));
  }
  return error;
}

function product({ x }: Tensors): Tensors {
  return { y: tf.max(tf.matMul(x, x), 1) };
}

function chain({ x }: Tensors): Tensors {
  return { y: range(CHAIN_LENGTH).reduce((value: tf.Tensor) => tf.sigmoid(value), x) };
}

async function productSpeed(backend: Backend): Promise<number> {
  let best = 0;
  for (const size of PRODUCT_SIZES) {
    const milliseconds = await millisecondsOf(backend, product, size);
    best = Math.max(best, 2 * size ** 3 / milliseconds / 1e6);
    // The next size is eight times the work.
    if (milliseconds > TIMING_MS / 4) break;
  }
  return best;
}

/** The shortest time of `program` on a square matrix. The first run compiles, and does not count. */
async function millisecondsOf(backend: Backend, program: typeof product, size: number): Promise<number> {
  using x = backend.upload(new Float32Array(size * size).fill(1 / size), [size, size]);
  const timed = async (inputs: DeviceTensors): Promise<number> => {
    const start = performance.now();
    using y = (await backend.run(program, inputs, undefined)).y;
    // A GPU has finished only once its result can be read.
    await backend.download(y);
    return performance.now() - start;
  };
  await timed({ x });
  const times: number[] = [];
  while (sum(times) < TIMING_MS) times.push(await timed({ x }));
  return Math.min(...times);
}
