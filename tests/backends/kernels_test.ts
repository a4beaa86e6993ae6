/** The kernels that the model is made of, and their gradients, on shapes that small models do not reach. */
import assert from "node:assert/strict";
import type { Tensor } from "@tensorflow/tfjs";
import { Random } from "../../base/random.ts";
import type { Backend, Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { assertClose, GPU_BACKENDS, largest, open } from "./setup.ts";

interface Case {
  /** Shapes of random inputs, or the inputs themselves. */
  inputs: (number[] | Float32Array | Int32Array)[];
  compute(...inputs: Tensor[]): Tensor;
  /** How many of the first inputs get a gradient. Default: all. */
  differentiable?: number;
}

const of = (inputs: Case["inputs"], compute: Case["compute"], differentiable?: number): Case => (
  { inputs, compute, differentiable }
);
const EXTREMES = Float32Array.of(-1e9, -200, -30, -1e-3, 0, 1e-3, 30, 200, 1e9);
const BROKEN = Float32Array.of(NaN, Infinity, -Infinity, 1, 0);
const ids = (...values: number[]) => Int32Array.from(values);

// WebGPU picks among several shaders for a product by its sizes, and by whether they divide by 4.
const PRODUCTS = [[1, 1, 1], [1, 2100, 3], [8, 64, 600], [40, 36, 44], [33, 70, 65], [5, 2100, 70], [
  700,
  8,
  4,
]]
  .flatMap(([rows, inner, columns]) => [
    [`matMul ${rows}x${inner}x${columns}`, of([[rows, inner], [inner, columns]], (a, b) => tf.matMul(a, b))],
    [
      `matMul ${rows}x${inner}x${columns}, transposed`,
      of([[rows, inner], [columns, inner]], (a, b) => tf.matMul(a, b, false, true)),
    ],
  ]);

const CASES: Record<string, Case> = {
  ...Object.fromEntries(PRODUCTS),
  "batched matMul": of([[2, 3, 20, 8], [2, 3, 17, 8]], (a, b) => tf.matMul(a, b, false, true)),
  "matMul with a broadcast batch": of([[3, 5, 4], [1, 4, 6]], (a, b) => tf.matMul(a, b), 0),
  "matMul with a batch broadcast on two axes": of([[2, 1, 5, 4], [1, 3, 4, 6]], (a, b) => tf.matMul(a, b), 0),
  "matMul with a broadcast inner batch": of([[2, 3, 5, 4], [2, 1, 4, 6]], (a, b) => tf.matMul(a, b), 0),
  "matMul with 70,000 batches": of([[70000, 2, 2], [70000, 2, 2]], (a, b) => tf.matMul(a, b), 0),
  "transpose of rank 2": of([[37, 21]], (x) => tf.transpose(x)),
  "transpose of rank 5": of([[2, 3, 4, 5, 6]], (x) => tf.transpose(x, [2, 0, 3, 1, 4])),
  "broadcast of rank 5": of([[2, 3, 4, 5, 8], [3, 1, 5, 8]], (a, b) => tf.mul(tf.add(a, b), b)),
  "broadcast of both sides": of([[4, 1, 3], [5, 1]], (a, b) => tf.sub(a, tf.div(a, tf.exp(b)))),
  "slice of rank 5": of([[2, 3, 4, 5, 6]], (x) => tf.slice(x, [0, 1, 0, 2, 1], [2, 2, 3, 3, 4])),
  "split and concat of rank 5": of([[2, 3, 2, 2, 9]], (x) => tf.concat(tf.split(x, [4, 5], 4).reverse(), 4)),
  "concat of 40 tensors": of([[40, 3]], (x) => tf.concat(tf.split(x, 40, 0), 1)),
  "concat of an input and a constant": of([[2, 3]], (x) => tf.concat([x, tf.ones([2, 2])], -1)),
  "stack and unstack": of([[3, 4, 2]], (x) => tf.stack(tf.unstack(x, 1), 2)),
  "addN of 12 tensors": of([[12, 3]], (x) => tf.addN(tf.unstack(x))),
  "pad of rank 5": of([[2, 3, 2, 2, 3]], (x) => tf.pad(x, [[0, 0], [1, 0], [0, 2], [0, 0], [1, 1]])),
  "tile of rank 4": of([[2, 1, 3, 2]], (x) => tf.tile(x, [1, 3, 1, 2])),
  "tile of rank 5": of([[2, 1, 3, 1, 2]], (x) => tf.tile(x, [1, 3, 1, 2, 1]), 0),
  "softmax": of([[2, 2, 2, 3, 70]], (x) => tf.softmax(x)),
  "softmax of a vocabulary": of([[2, 40000]], (x) => tf.softmax(tf.mul(x, 5))),
  "softmax under a mask": of([EXTREMES], (x) => tf.softmax(tf.minimum(x, 30))),
  "softmax of a row that is all masked": of([new Float32Array(5).fill(-1e9)], (x) => tf.softmax(x)),
  "logSoftmax": of([[3, 4, 9]], (x) => tf.logSoftmax(x)),
  "sums over inner and outer axes": of([[5, 7, 300]], (x) => tf.add(tf.sum(x, [0, 2]), tf.mean(x))),
  "sum of a million": of([[1000, 1001]], (x) => tf.sum(tf.square(x)), 0),
  "max and min": of([[6, 70]], (x) => tf.sub(tf.max(tf.sub(x, 9), 1, true), tf.min(x, 0))),
  "cumsum": of([[3, 9, 2]], (x) => tf.add(tf.cumsum(x, 1), tf.cumsum(x, 2, true, true)), 0),
  "cumsum along the last axis": of([[3, 64]], (x) => tf.cumsum(x, 1)),
  "gather with repeats": of([[6, 5], ids(1, 4, 1, 1, 0, 5, 4)], (x, rows) => tf.gather(x, rows), 1),
  "gather of one row many times": of([[3, 8], new Int32Array(3000)], (x, rows) => tf.gather(x, rows), 1),
  "where and comparisons": of([[4, 5], [4, 5]], (a, b) => tf.where(tf.greater(a, b), a, tf.neg(b)), 0),
  "clip, minimum and maximum": of(
    [[40], [40]],
    (a, b) => tf.minimum(tf.clipByValue(a, -0.5, 0.5), tf.maximum(a, b)),
  ),
  "roots and logarithms": of(
    [[40]],
    (x) => tf.add(tf.rsqrt(tf.exp(x)), tf.log(tf.sqrt(tf.add(tf.square(x), 1)))),
  ),
  "powers": of([[40]], (x) => tf.pow(x, 2), 0),
  "sigmoid of extremes": of([EXTREMES], (x) => tf.sigmoid(x)),
  "softplus of extremes": of([EXTREMES], (x) => tf.minimum(tf.softplus(x), 50)),
  "exp of a mask": of([EXTREMES], (x) => tf.exp(tf.minimum(x, 1))),
  "NaN and infinity survive a sum": of([BROKEN], (x) => tf.sum(tf.square(tf.reshape(x, [5, 1])), 1), 0),
  "NaN survives a product": of([BROKEN], (x) => tf.matMul(tf.reshape(x, [1, 5]), tf.ones([5, 2])), 0),
  "a result made of constants": of([[2]], () => tf.add(tf.ones([3]), tf.range(0, 3)), 0),
};

async function evaluate(backend: Backend, { inputs, compute, differentiable = inputs.length }: Case) {
  using stack = new DisposableStack();
  const random = new Random(1);
  const uploaded = inputs.map((input) => {
    if (!Array.isArray(input)) return stack.use(backend.upload(input.slice(), [input.length]));
    const values = Float32Array.from({ length: tf.util.sizeFromShape(input) }, () => random.normal());
    return stack.use(backend.upload(values, input));
  });
  const program = (named: Tensors) => {
    const all = Object.values(named);
    const value = compute(...all);
    if (differentiable === 0) return { value };
    const seed = tf.tensor(Float32Array.from({ length: value.size }, (_, i) => Math.cos(i)), value.shape);
    const gradients = tf.grads(() => compute(...all))(all.slice(0, differentiable), seed);
    return { value, ...Object.fromEntries(gradients.map((gradient, i) => [`gradient ${i}`, gradient])) };
  };
  const results: Record<string, { shape: readonly number[]; values: Float32Array }> = {};
  for (
    const [name, tensor] of Object.entries(await backend.run(program, { ...uploaded } as never, undefined))
  ) {
    results[name] = { shape: tensor.shape, values: await backend.download(stack.use(tensor)) };
  }
  return results;
}

for (const name of GPU_BACKENDS) {
  Deno.test(`${name}: kernels and their gradients equal those of the cpu back end`, async (t) => {
    await using reference = await open("cpu");
    await using backend = await open(name);
    for (const [title, example] of Object.entries(CASES)) {
      await t.step(title, async () => {
        const tensors = tf.memory().numTensors;
        const actual = await evaluate(backend, example);
        assert.equal(tf.memory().numTensors, tensors);
        for (const [key, { shape, values }] of Object.entries(await evaluate(reference, example))) {
          assert.deepEqual(actual[key].shape, shape);
          assertClose(actual[key].values, values, key, {
            tolerance: 1e-4,
            scale: Math.max(1e-3, largest(values)),
          });
        }
      });
    }
  });
}
