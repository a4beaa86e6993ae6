/** XLA's real CUDA plugin compiles our modules for an H100. Nothing is run, so no GPU is needed. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { patch } from "../../actors/weight_delta.ts";
import { mapValues } from "../../base/lists.ts";
import { DryClient } from "../../bench/h100/dry_client.ts";
import { learn, sample, zeroWeights } from "../../bench/h100/workload.ts";
import { withEnvironment } from "../../compute/environment.ts";
import type { Precision } from "../../configs/schema/compute.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import { workloadOf } from "../../policy/language/workload.ts";
import { Gradients } from "../../policy/nn/autodiff/gradients.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { Model } from "../../policy/nn/model.ts";
import { Parameters } from "../../policy/nn/parameters.ts";
import { initialWeights } from "../../policy/nn/sources.ts";
import { MIXERS } from "../../policy/nn/transformer/layer.ts";
import { adapterShapes } from "../../policy/nn/transformer/shapes.ts";
import { Transformer } from "../../policy/nn/transformer/transformer.ts";
import { AdamW } from "../../policy/training/adamw.ts";
import { CASES, programOf } from "../compute/kernel_cases.ts";
import { storeIn } from "../support/deltas.ts";
import { configFor, FAMILIES, tinyModel } from "../support/models.ts";
import { testOn } from "./setup.ts";

/** Matmuls go to cuBLAS, and LLVM and ptxas hurry. `deno task bench h100` compiles with no flags. */
const XLA_FLAGS = "--xla_backend_optimization_level=0 --xla_gpu_enable_triton_gemm=false " +
  "--xla_llvm_disable_expensive_passes=true --xla_gpu_disable_gpuasm_optimizations=true";

/** A tiny model with one layer for each of its mixers, on H100s that only compile. */
function onH100s(title: string, devices: number, precision: Precision, family, work, sizes = {}) {
  testOn(
    "xla",
    `for ${devices} H100 in ${precision}, ${title}`,
    () =>
      withEnvironment({ XLA_FLAGS }, async () => {
        const config = configFor(tinyModel(family), { rollout: { group_size: 4, max_tokens: 16 } });
        const whole = (await workloadOf(config)).architecture;
        const layers = [...new Map(whole.layers.map((kind) => [MIXERS[kind], kind])).values()];
        const architecture = { ...whole, layers, ...sizes };
        const client = await DryClient.open(devices);
        const { deserialize } = client;
        client.deserialize = (stored) => {
          assert.ok(!Buffer.from(stored).includes('"epilogue":"BIAS'), "A bias went into cuBLAS's matmul.");
          return deserialize.call(client, stored);
        };
        await using backend = client.backend(precision);
        using weights = await zeroWeights(backend, architecture, false);
        await work({ config, architecture, weights }, client);
      }),
  );
}

/** The layers' forward and backward pass, as one module. */
async function throughLayers({ architecture, weights }, client: DryClient, trained = weights) {
  const { backend } = weights;
  using gradients = new Gradients(Object.values(trained.parts));
  const { kernels } = await client.measure(async () => {
    {
      using _launch = backend.fuse();
      using tape = new Tape(backend, gradients);
      const transformer = new Transformer(architecture, { ...weights.parts, ...trained.parts }, 2);
      const prompt = { padding: [0], promptTokens: 0, layers: architecture.layers.map(() => []) };
      const { hidden } = await transformer.forward(tape, Array(4).fill(new Int32Array(4)), prompt);
      gradients.set(hidden, backend.upload(new Float32Array(16 * architecture.width), hidden.shape));
      await tape.backward();
    }
    await backend.download(gradients.of(Object.values(trained.parts)[0]));
  });
  assert.ok(kernels > 10);
}

for (const family of FAMILIES) {
  onH100s(`${family}'s sampler compiles`, 1, "bfloat16", family, async (workload, client) => {
    const { launches } = await client.measure(() => sample(workload, [9], { greedy: family !== "qwen3" }));
    assert.ok(launches > 16);
  });
  if (family !== "qwen3") onH100s(`${family}'s gradients compile`, 4, "bfloat16", family, throughLayers);
}

onH100s("an adapter's gradients compile", 1, "float32", "qwen3", async (workload, client) => {
  const shapes = adapterShapes(workload.architecture, { ...workload.config.lora, rank: 4 });
  using adapter = await Parameters.load(workload.weights.backend, shapes, initialWeights(shapes, 1));
  await throughLayers(workload, client, adapter);
});

onH100s(
  "every operator of any policy compiles, with its gradient",
  1,
  "float32",
  "qwen3",
  async ({ weights: { backend } }, client) => {
    const cases = Object.values(CASES).map(([first]) => first);
    const { kernels } = await client.measure(async () => {
      using _launch = backend.fuse();
      const outputs = [];
      for (const example of cases) {
        const inputs = mapValues(example.inputs, ({ data, shape }) => backend.upload(data.slice(), shape));
        outputs.push(...Object.values(await backend.run(programOf(example), inputs, undefined)));
      }
      await backend.download(outputs[0]);
    });
    assert.ok(kernels > cases.length / 2);
  },
);

// On an H100, XLA's plugin 0.11.2 gave the scorer's attention only the first 32 values of such a mask.
onH100s("a mask is added apart from its matmul", 1, "float32", "qwen3", async ({ weights: { backend } }) => {
  const masked = ({ x, bias, mask }) => ({
    y: tf.matMul(x, x, false, true).reshape([2, 1024]).add(bias).add(mask),
  });
  const zeros = (...shape) => backend.upload(new Float32Array(elementCount(shape)), shape);
  const { y } = await backend.run(masked, { x: zeros(2, 32, 8), bias: zeros(2, 1024), mask: zeros(1024) });
  assert.equal((await backend.download(y)).length, 2048);
});

// The feed-forward is so wide that one of its matrices outweighs all activations.
const WIDE = { width: 256, feedForwardWidth: 8192, kvHeads: 4 };

onH100s(
  "a step compiles, and no weight or gradient leaves its device",
  4,
  "bfloat16",
  "qwen3",
  async (workload, client) => {
    using optimizer = await AdamW.start(workload.weights);
    const { collectives, collectiveBytes } = await client.measure(() => learn(workload, optimizer, [9]));
    assert.ok(
      collectives > 0 && collectiveBytes < WIDE.width * WIDE.feedForwardWidth,
      `${collectiveBytes} bytes`,
    );
  },
  WIDE,
);

for (const devices of [1, 4]) {
  onH100s(
    "an update compiles, and an actor applies it in place",
    devices,
    "bfloat16",
    "qwen3",
    async ({ weights: { backend } }, client) => {
      const shapes = new Map([["matrix", [512, 1024]]]);
      using model = new Model(
        await Parameters.load(backend, shapes, initialWeights(shapes, 1), { keep16: devices === 1 }),
      );
      const { store, sent } = storeIn("", 0);
      for (const version of [0, 1]) await store.publish(version, model);
      if (devices > 1) return assert.equal(sent.length, 1);
      const before = client.peakBytes;
      await patch(model.trainable, sent[0]);
      assert.equal(client.peakBytes, before);
    },
  );
}
