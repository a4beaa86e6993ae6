import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { parseConfig } from "../../policy/config.ts";
import { itemArchitecture } from "../../policy/item/spec.ts";
import { Gradients } from "../../policy/nn/autodiff/gradients.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { EMBEDDINGS, Parameters, partsOf } from "../../policy/nn/parameters.ts";
import { draw } from "../../policy/nn/sampling/draw.ts";
import { generate } from "../../policy/nn/sampling/generate.ts";
import { generatedSource } from "../../policy/nn/sources.ts";
import { weightShapes } from "../../policy/nn/transformer/shapes.ts";
import { Transformer } from "../../policy/nn/transformer/transformer.ts";
import { supervisedLoss } from "../../policy/training/losses.ts";
import { forwardBackward, logProbsOf } from "../../policy/training/objective.ts";
import { assertEqualValues } from "../compute/support.ts";
import { kernelTest } from "../compute/x64/support.ts";
import { assertNear, backend } from "./items.ts";

const VOCABULARY = 40;
const forcing = { temperature: 1, microBatchTokens: 4096 };

async function model({ vocabulary = VOCABULARY, on = backend, width = 16, spread = 0.25 } = {}) {
  const settings = parseConfig({ model: { width, heads: 4, kv_heads: 2 } }).model;
  const architecture = itemArchitecture(settings, vocabulary);
  const shapes = weightShapes(architecture);
  const source = generatedSource(shapes, (name, shape) => {
    const random = new Random(name);
    return new Float32Array(elementCount(shape)).map(() =>
      Number(shape.length === 1) + spread * random.normal()
    );
  });
  const weights = await Parameters.load(on, shapes, source);
  const transformer = new Transformer(architecture, weights.parts);
  return {
    transformer,
    weights,
    logProbs: (batch, temperature = 1) =>
      logProbsOf(new Tape(on), transformer, batch, { ...forcing, temperature }),
    async gradients(batch, savingBytes = Infinity, frozen = []) {
      using found = new Gradients(Object.values(weights.parts).filter((part) => !frozen.includes(part)));
      await forwardBackward(new Tape(on, found, savingBytes), transformer, {
        groups: batch,
        forcing,
        loss: supervisedLoss,
      });
      return await Promise.all(
        [...shapes.keys()].map((name) => weights.read(name, (part) => found.of(part))),
      );
    },
    [Symbol.dispose]: () => weights[Symbol.dispose](),
  };
}

/** The real back end, with a watch on what it is asked or a lower limit. */
function wrapped(overrides) {
  return new Proxy(backend, {
    get: (target, key) =>
      overrides[key] ?? (typeof target[key] === "function" ? target[key].bind(target) : target[key]),
  });
}

function tokens(length, seed) {
  const random = new Random(seed, length);
  return Int32Array.from({ length }, () => random.below(VOCABULARY));
}

function trainingGroup(prompt, completions) {
  const weighted = (tokens) => ({ tokens, terms: { weight: new Float32Array(tokens.length).fill(0.1) } });
  return { prompt, continuations: completions.map(weighted) };
}

/** Each completion as one plain sequence that holds its own copy of the prompt. */
function unshared({ prompt, continuations }) {
  return continuations.map(({ tokens, terms }) => ({
    prompt: prompt.slice(0, 1),
    continuations: [{
      tokens: Int32Array.of(...prompt.slice(1), ...tokens),
      terms: { weight: Float32Array.of(...new Float32Array(prompt.length - 1), ...terms.weight) },
    }],
  }));
}

const short = trainingGroup(tokens(7, "a"), [tokens(5, "b"), tokens(2, "c"), tokens(9, "d")]);
const long = trainingGroup(tokens(700, "e"), [tokens(3, "f"), tokens(6, "g")]);

Deno.test("sharing a prompt, in one chunk or several, changes no log-probability and no gradient", async () => {
  using subject = await model();
  for (const shared of [short, long]) {
    const alone = await subject.logProbs(unshared(shared));
    assertNear(
      await subject.logProbs([shared]),
      alone.map(([values]) => values.slice(shared.prompt.length - 1)),
    );
    assertNear(await subject.gradients([shared]), await subject.gradients(unshared(shared)));
  }
});

Deno.test("a rambling completion does not pad the others, and gives the results that it would alone", async () => {
  let rows = 0;
  const run = (program, inputs, settings) => {
    if (inputs.hidden && inputs["prompt/0/keys"]) rows += inputs.hidden.shape[0] * inputs.hidden.shape[1];
    return backend.run(program, inputs, settings);
  };
  using subject = await model({ on: wrapped({ run }) });
  const uneven = trainingGroup(short.prompt, [4, 3, 120, 4].map((length, seed) => tokens(length, seed)));
  const found = await subject.logProbs([uneven]);
  assert.equal(rows, 2 * (120 + 3 * 4));
  const alone = await subject.logProbs(unshared(uneven));
  assertNear(found, alone.map(([values]) => values.slice(uneven.prompt.length - 1)));
  assertNear(await subject.gradients([uneven]), await subject.gradients(unshared(uneven)));
});

Deno.test("more padding changes nothing", async () => {
  using subject = await model();
  assertNear((await subject.logProbs([short, long]))[0], await subject.logProbs([short]));
});

Deno.test("recomputed layers give the gradients of saved ones", async () => {
  using subject = await model();
  assertNear(await subject.gradients([short], 0), await subject.gradients([short]));
});

Deno.test("attention in tiles gives the results of attention at once, with whole chunks of padding too", async () => {
  using tiled = await model();
  using whole = await model({ on: wrapped({ prefersSmallBlocks: false }) });
  const longer = trainingGroup(tokens(1100, "h"), [tokens(200, "i"), tokens(190, "j")]);
  const batch = [longer, trainingGroup(short.prompt, [tokens(195, "k"), tokens(180, "l")])];
  assertNear(await tiled.logProbs(batch), await whole.logProbs(batch));
  const gradients = await tiled.gradients(batch);
  assertNear(gradients, await whole.gradients(batch));
  assertEqualValues(await tiled.gradients(batch, 0), gradients);
});

Deno.test("chunks that run side by side give the bits of one thread", async () => {
  const gradientsOn = async (threads) => {
    await using on = await openCpuBackend({ threads });
    using subject = await model({ on, width: 128 });
    return await subject.gradients([trainingGroup(tokens(1100, "m"), [tokens(60, "n"), tokens(50, "o")])]);
  };
  const expected = await gradientsOn(1);
  for (const threads of [2, 5]) assertEqualValues(await gradientsOn(threads), expected);
});

kernelTest(
  "generated kernels give ONNX Runtime's gradients, with the same bits however they are run",
  async () => {
    const batch = [trainingGroup(tokens(600, "p"), [tokens(30, "q"), tokens(21, "r")]), short];
    const gradientsOn = async (options, savingBytes = Infinity) => {
      await using on = await openCpuBackend(options);
      using subject = await model({ on, width: 256, spread: 0.05 });
      return await subject.gradients(batch, savingBytes);
    };
    const [expected, plain] = [await gradientsOn({ threads: 1 }), await gradientsOn({ kernels: "none" })];
    assertNear(expected, plain);
    assert.throws(() => assertEqualValues(expected, plain), "nothing was generated");
    assertEqualValues(await gradientsOn({ threads: 5 }), expected);
    assertEqualValues(await gradientsOn({ threads: 2, kernels: "avx2" }, 0), expected);
  },
);

Deno.test("weights that are split to fit a device give the same results", async () => {
  using whole = await model();
  using split = await model({ on: wrapped({ maxTensorBytes: 1000 }) });
  assert.ok(Object.keys(split.weights.parts).length > Object.keys(whole.weights.parts).length + 5);
  assertNear(await split.logProbs([short]), await whole.logProbs([short]));
  assertNear(await split.gradients([short]), await whole.gradients([short]));
});

function request(prompt, count, topP = 0.8) {
  const randoms = range(count).map((index) => new Random(index, prompt.length));
  return { prompt, samplers: randoms.map((random) => (probabilities) => draw(probabilities, topP, random)) };
}

Deno.test("free decoding through the cache has the learner's log-probabilities at any temperature", async () => {
  using subject = await model();
  const requests = [request(short.prompt, 2), request(long.prompt, 2)];
  for (const temperature of [0.6, 1, 1.5]) {
    const settings = { temperature, maxTokens: 20, stopTokens: new Set() };
    const groups = await generate(backend, subject.transformer, requests, settings);
    const batch = groups.map((group, index) =>
      trainingGroup(requests[index].prompt, group.map(({ tokens }) => new Int32Array(tokens)))
    );
    const sampled = groups.map((group) => group.map(({ logProbs }) => logProbs));
    assertNear(sampled, await subject.logProbs(batch, temperature));
  }
});

Deno.test("every stop token ends a completion, the padding token too", async () => {
  using subject = await model();
  const stopTokens = new Set([0, 5, 11]);
  const settings = { temperature: 5, maxTokens: 200, stopTokens };
  const [group] = await generate(backend, subject.transformer, [request(short.prompt, 24, 1)], settings);
  assert.deepEqual(new Set(group.map(({ tokens }) => tokens.at(-1))), stopTokens);
  assert.ok(group.every(({ tokens }) => tokens.slice(0, -1).every((token) => !stopTokens.has(token))));
});

Deno.test("a vocabulary of 150,000 never has logits at every position", async () => {
  let largest = 0;
  const run = async (...args) => {
    const outputs = await backend.run(...args);
    for (const { shape } of Object.values(outputs)) largest = Math.max(largest, elementCount(shape));
    return outputs;
  };
  using subject = await model({ vocabulary: 150_000, on: wrapped({ run }) });
  await subject.gradients([trainingGroup(tokens(1000, "h"), [tokens(160, "i"), tokens(160, "j")])]);
  assert.ok(largest > 0 && largest <= 256 * 32768, `a tensor had ${largest} values`);
});

Deno.test("a frozen vocabulary saves no logits, and passes on the gradients that a trained one does", async () => {
  const lengths = new Set();
  const run = async (...args) => {
    const outputs = await backend.run(...args);
    for (const { shape } of Object.values(outputs)) lengths.add(shape.at(-1));
    return outputs;
  };
  using subject = await model({ vocabulary: 70_002, on: wrapped({ run }) });
  const table = partsOf(EMBEDDINGS, subject.weights.parts);
  assert.equal(table.length, 3);
  const [, ...frozen] = await subject.gradients([short], Infinity, table);
  assert.ok(!lengths.has(23_344));
  const [, ...trained] = await subject.gradients([short]);
  assert.ok(lengths.has(23_344));
  assertNear(frozen, trained);
});
