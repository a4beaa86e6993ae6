import { range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Backend, Tensors } from "../compute/backend.ts";
import { tf } from "../compute/tfjs.ts";

/** A back end's accuracy and speed. */
export interface SelfCheck {
  /** The largest distance of a log-probability or a gradient from its value in 64 bits. */
  readonly error: number;
  /** The speed of a large matmul. */
  readonly gigaflops: number;
  /** The time of one operation on a tiny tensor, which bounds a small model's speed. */
  readonly microsecondsPerOperation: number;
}

const ROWS = 24;
const WIDTH = 40;
const TOKENS = 50;

/** A timing is repeated, or made larger, until it takes this long. */
const TIMING_MS = 100;
const MATMUL_SIZES = [256, 512, 1024, 2048, 4096];
const CHAIN_LENGTH = 100;

export async function selfCheck(backend: Backend): Promise<SelfCheck> {
  return {
    error: await errorOf(backend),
    gigaflops: await matmulSpeed(backend),
    microsecondsPerOperation: 1000 * await millisecondsOf(backend, chain, 4) / CHAIN_LENGTH,
  };
}

/** A model's head: log-probabilities [rows, tokens], and the gradient of the sum of token 0's. */
function head({ queries, embedding }: Tensors<"queries" | "embedding">): Tensors<"logProbs" | "gradient"> {
  const logProbsOf = (embedding: tf.Tensor): tf.Tensor =>
    tf.logSoftmax(tf.matMul(queries, embedding, false, true));
  const gradientOf = tf.grad((embedding) => tf.sum(tf.slice(logProbsOf(embedding), [0, 0], [ROWS, 1])));
  const gradient = gradientOf(embedding);
  return { logProbs: logProbsOf(embedding), gradient };
}

/** {@link head} in plain arithmetic. */
function expectedHead(
  queries: Float32Array,
  embedding: Float32Array,
): Record<"logProbs" | "gradient", number[]> {
  const logProbs = range(ROWS).map((row) => {
    const logits = range(TOKENS).map((token) =>
      sum(range(WIDTH).map((i) => queries[row * WIDTH + i] * embedding[token * WIDTH + i]))
    );
    const logTotal = Math.log(sum(logits.map(Math.exp)));
    return logits.map((logit) => logit - logTotal);
  });
  const gradient = range(TOKENS).flatMap((token) => {
    const slopes = logProbs.map((ofRow) => Number(token === 0) - Math.exp(ofRow[token]));
    return range(WIDTH).map((i) => sum(slopes.map((slope, row) => slope * queries[row * WIDTH + i])));
  });
  return { logProbs: logProbs.flat(), gradient };
}

async function errorOf(backend: Backend): Promise<number> {
  const random = new Random("self-check");
  const [queries, embedding] = [ROWS, TOKENS].map((rows) =>
    new Float32Array(rows * WIDTH).map(() => random.normal())
  );
  const expected = expectedHead(queries, embedding);
  using stack = new DisposableStack();
  const outputs = await backend.run(head, {
    queries: stack.use(backend.upload(queries, [ROWS, WIDTH])),
    embedding: stack.use(backend.upload(embedding, [TOKENS, WIDTH])),
  }, undefined);
  let error = 0;
  for (const name of ["logProbs", "gradient"] as const) {
    const actual = await backend.download(stack.use(outputs[name]));
    error = Math.max(error, ...expected[name].map((value, i) => Math.abs(value - actual[i])));
  }
  return error;
}

function matmul({ x }: Tensors<"x">): Tensors<"y"> {
  return { y: tf.max(tf.matMul(x, x), 1) };
}

function chain({ x }: Tensors<"x">): Tensors<"y"> {
  return { y: range(CHAIN_LENGTH).reduce((value: tf.Tensor) => tf.sigmoid(value), x) };
}

async function matmulSpeed(backend: Backend): Promise<number> {
  let best = 0;
  for (const size of MATMUL_SIZES) {
    const milliseconds = await millisecondsOf(backend, matmul, size);
    best = Math.max(best, 2 * size ** 3 / milliseconds / 1e6);
    // The next size is eight times the work.
    if (milliseconds > TIMING_MS / 4) break;
  }
  return best;
}

/** The shortest time of `program` on a square matrix. The first run compiles, and does not count. */
async function millisecondsOf(backend: Backend, program: typeof matmul, size: number): Promise<number> {
  using x = backend.upload(new Float32Array(size * size).fill(1 / size), [size, size]);
  const timed = async (): Promise<number> => {
    const start = performance.now();
    using y = (await backend.run(program, { x }, undefined)).y;
    // A GPU has finished only once its result can be read.
    await backend.download(y);
    return performance.now() - start;
  };
  await timed();
  const times: number[] = [];
  while (sum(times) < TIMING_MS) times.push(await timed());
  return Math.min(...times);
}
