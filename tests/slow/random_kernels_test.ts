/** Each generated kernel on seeded random shapes, against its plain form, between guard pages. */
import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range, sum } from "../../base/lists.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { fusedKernel, siluGate, weightMatmul } from "../../compute/fused.ts";
import { bidirectionalAttention, linear } from "../../compute/inference.ts";
import { tf } from "../../compute/tfjs.ts";
import { attend } from "../../policy/nn/transformer/attend.ts";
import { MASKED } from "../../policy/nn/transformer/segment.ts";
import { assertClose, evaluate, half, normal } from "../compute/support.ts";
import { guardPages } from "../compute/x64/guard_pages.ts";
import { guarded, kernelTest, withoutGenerated } from "../compute/x64/support.ts";

const upTo = (max, min = 1) => fc.integer({ min, max });
const multiples = (unit, max, min = 1) => upTo(max, min).map((count) => unit * count);
const LAYOUTS = [{ transB: true }, { transB: true }, {}, { transA: true }];

function property(name, runs, sizes, check) {
  kernelTest(
    name,
    () =>
      fc.assert(fc.asyncProperty(fc.record({ ...sizes, threads: fc.constantFrom(2, 5, 16) }), check), {
        seed: 1,
        numRuns: runs,
        endOnFailure: true,
      }),
  );
}

async function assertFollows(program, inputs, threads) {
  assertClose(await guarded(program, inputs, threads), await withoutGenerated(program, inputs), 2e-4);
}

function operandsOf(rows, depth, columns, { transA, transB }, in16Bits = false) {
  const b = transB ? normal(columns, depth) : normal(depth, columns);
  return { a: transA ? normal(depth, rows) : normal(rows, depth), b: in16Bits ? half(b) : b };
}

/** To the nearest bfloat16, with ties to even, as PyTorch does it. */
function rounded({ data, shape }) {
  const bits = new Uint32Array(new Float32Array(data).buffer).map((word) =>
    word + 0x7fff + (word >>> 16 & 1) & 0xffff0000
  );
  return { data: new Float32Array(bits.buffer), shape };
}

const WEIGHT = { depth: multiples(8, 170, 33), columns: multiples(16, 20, 16), in16Bits: fc.boolean() };

property("a weight's matmul of any number of rows, with an addend", 16, {
  ...WEIGHT,
  rows: fc.oneof(upTo(47), upTo(110)),
}, ({ rows, depth, columns, in16Bits, threads }) => {
  const inputs = {
    ...operandsOf(rows, depth, columns, { transB: true }, in16Bits),
    c: normal(rows, columns),
  };
  return assertFollows(
    ({ a, b, c }) => ({ y: weightMatmul(a, b, { transB: true }).add(c) }),
    inputs,
    threads,
  );
});

property("an adapter's matmuls and their gradients, at any rank", 12, {
  rank: fc.oneof(fc.constantFrom(1, 4, 8, 64, 128), upTo(70)),
  width: upTo(400, 128),
  rows: fc.oneof(upTo(47), upTo(110)),
}, async ({ rank, width, rows, threads }) => {
  for (const layout of LAYOUTS.slice(1)) {
    for (const [inputs, outputs] of [[width, rank], [rank, width]]) {
      const operands = layout.transA
        ? operandsOf(inputs, rows, outputs, layout)
        : operandsOf(rows, inputs, outputs, layout);
      await assertFollows(
        ({ a, b }) => ({ y: weightMatmul(a, b, { ...layout, isAdapter: true }) }),
        operands,
        threads,
      );
    }
  }
});

property("a bfloat16 matmul is the 32-bit one of rounded operands", 12, {
  ...WEIGHT,
  rows: upTo(110, 48),
  layout: fc.constantFrom(...LAYOUTS),
}, async (sizes) => {
  const { rows, depth, columns, layout, in16Bits, threads } = sizes;
  const { a, b } = operandsOf(layout.transA ? 256 + rows : rows, depth, columns, layout, in16Bits);
  const program = ({ a, b }) => ({ y: weightMatmul(a, b, layout) });
  assertClose(
    await guarded(program, { a, b }, threads, "bfloat16"),
    await withoutGenerated(program, { a: rounded(a), b: rounded(b) }),
    2e-4,
  );
});

property("a matmul in 16-bit integers errs by a thousandth of its usual size", 10, {
  ...WEIGHT,
  depth: multiples(16, 100, 17),
  rows: upTo(110, 48),
  layout: fc.constantFrom(...LAYOUTS),
}, async ({ rows, depth, columns, layout, in16Bits, threads }) => {
  const inputs = operandsOf(layout.transA ? 256 + rows : rows, depth, columns, layout, in16Bits);
  const program = ({ a, b }) => ({ y: tf.mul(weightMatmul(a, b, layout), depth ** -0.5) });
  const [{ y }, exact] = [
    await guarded(program, inputs, threads, "int16"),
    await withoutGenerated(program, inputs),
  ];
  const error = Math.sqrt(
    sum(Array.from(y.data, (value, at) => (value - exact.y.data[at]) ** 2)) / y.data.length,
  );
  assert.ok(error > 1e-5 && error < 1e-3, `the error is ${error}`);
});

kernelTest("16-bit integers overflow for no row, and keep zeros, tiny values and NaN", async () => {
  const [rows, depth, columns] = [48, 512, 128];
  const lone = (at) => Number(at === 3);
  const patterns = [
    () => 1,
    () => -1e12,
    lone,
    (at) => -lone(at),
    () => 0,
    () => 1e-12,
    (at) => at === 9 ? NaN : 1,
  ];
  const matrixOf = (count) => ({
    data: new Float32Array(count * depth).map((_, at) => patterns[Math.floor(at / depth) % 7](at % depth)),
    shape: [count, depth],
  });
  const program = ({ a, b }) => ({ y: weightMatmul(a, b, { transB: true }) });
  const inputs = { a: matrixOf(rows), b: matrixOf(columns) };
  const [{ y }, exact] = [
    await guarded(program, inputs, 2, "int16"),
    await withoutGenerated(program, inputs),
  ];
  exact.y.data.forEach((wanted, at) => {
    const isClose = Math.abs(y.data[at] - wanted) <= 1e-3 * Math.abs(wanted);
    assert.ok(Number.isNaN(wanted) ? Number.isNaN(y.data[at]) : isClose, `${y.data[at]} for ${wanted}`);
  });
});

property("an encoder's linear layer, in either precision", 6, {
  ...WEIGHT,
  rows: upTo(70),
  activation: fc.constantFrom(undefined, "gelu"),
}, async ({ rows, depth, columns, activation, threads }) => {
  const { a, b, bias } = { ...operandsOf(rows, depth, columns, {}), bias: normal(columns) };
  const programIn = (precision) => ({ a, b, bias }) => ({
    y: linear(a, { weight: b, bias }, { activation, precision }),
  });
  await assertFollows(programIn("float32"), { a, b, bias }, threads);
  const program = programIn("bfloat16");
  const expected = await withoutGenerated(program, { a: rounded(a), b: rounded(b), bias });
  assertClose(await guarded(program, { a, b, bias }, threads, "bfloat16"), expected, 2e-4);
});

property(
  "SwiGLU and its gradients",
  5,
  { rows: upTo(40), width: multiples(64, 20, 8) },
  ({ rows, width, threads }) =>
    assertFollows(
      ({ gate, up }) => ({
        value: siluGate(gate, up),
        ...tf.grads((gate, up) => siluGate(gate, up).sin().sum())([gate, up]),
      }),
      { gate: normal(rows, width), up: normal(rows, width) },
      threads,
    ),
);

property("an encoder's attention", 8, {
  sequences: upTo(3),
  tokens: multiples(4, 40),
  heads: upTo(3),
  width: multiples(4, 16),
}, ({ sequences, tokens, heads, width, threads }) => {
  const [q, k, v] = range(3).map(() => normal(sequences * tokens, heads * width));
  const mask = {
    data: new Float32Array(sequences * tokens).fill(MASKED, 1, tokens),
    shape: [sequences, tokens],
  };
  return assertFollows(({ q, k, v, mask }) => ({ y: bidirectionalAttention([q, k, v], mask, heads) }), {
    q,
    k,
    v,
    mask,
  }, threads);
});

property("attention while decoding", 24, {
  kvHeads: upTo(3),
  groups: upTo(3),
  perGroup: fc.oneof(upTo(9), fc.constant(24)),
  perHead: upTo(7),
  tokens: fc.oneof(fc.constant(1), upTo(9)),
  width: fc.constantFrom(32, 48, 64, 256),
  prompt: upTo(250),
  past: upTo(70),
}, async ({ kvHeads, groups, perGroup, perHead, tokens, width, prompt, past, threads }) => {
  const lengths = [prompt, past, tokens];
  const visible = sum(lengths);
  const inputs = {
    queries: normal(kvHeads, groups * perGroup, perHead * tokens, width),
    mask: normal(groups, 1, tokens, visible),
    ...range(6).map((index) =>
      normal(kvHeads, groups * (index < 2 ? 1 : perGroup), lengths[index >> 1], width)
    ),
  };
  inputs.mask.data.forEach((value, index, mask) =>
    mask[index] = value > 1 && index % visible > 0 ? MASKED : 0
  );
  inputs.queries.data.forEach((value, index, queries) => queries[index] = value / Math.sqrt(width));
  const fused = ({ queries, mask, ...cache }) => ({
    y: fusedKernel("decodeAttention", [queries, mask, ...Object.values(cache)])[0].reshape([-1, width]),
  });
  const plain = ({ queries, mask, ...cache }) => ({
    y: attend(
      queries,
      [0, 2, 4].map((at) => ({ keys: cache[at], values: cache[at + 1] })),
      mask,
      (_, compute) => compute(),
    ),
  });
  assertClose(await guarded(fused, inputs, threads), await withoutGenerated(plain, inputs), 2e-4);
});

kernelTest(
  "16 threads all have a task in each of SmolLM2's large kernels, on one prompt of 480 tokens",
  async () => {
    const [keys, values] = range(2).map(() => normal(3, 1, 480, 64));
    const attention = { queries: normal(3, 1, 3, 480, 64), mask: normal(1, 1, 480, 480), keys, values };
    const bothWays = (tensors) => {
      const [inputs, settings] = [Object.values(tensors), { paddedBlocks: 1 }];
      const outputs = fusedKernel("attention", inputs, settings);
      return { ...fusedKernel("attentionGradients", [tensors.queries, ...outputs, ...inputs], settings) };
    };
    const projection = ({ a, b }) => ({ y: weightMatmul(a, b, { transB: true }) });
    const cases = [
      [bothWays, attention, 3],
      [({ x }) => ({ y: siluGate(x, x) }), { x: normal(480, 1536) }, 1],
      ...[192, 576, 1536].map((
        columns,
      ) => [projection, operandsOf(480, 576, columns, { transB: true }, true), 1]),
      [projection, operandsOf(8, 576, 576, { transB: true }, true), 1],
    ];
    for (const [program, inputs, loops] of cases) {
      using guard = guardPages("after");
      await using backend = await openCpuBackend({ threads: 16 });
      await evaluate(backend, program, inputs);
      assert.equal(guard.tasks.filter((count) => count >= 16).length, loops, `tasks: ${guard.tasks}`);
    }
  },
);
