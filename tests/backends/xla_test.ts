/** What only the xla back end does: fusing, sharding, bfloat16 and its cache on disk. */
import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { range, sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Tensors } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import { DiskCache } from "../../compute/xla/disk_cache.ts";
import { openClient } from "../../compute/xla/open.ts";
import { assertAgreesRounded } from "../../doctor/gpu_report/agreement.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { drawOnDevice } from "../../policy/nn/sampling/device_draw.ts";
import { Head } from "../../policy/nn/transformer/head.ts";
import { MASKED } from "../../policy/nn/transformer/segment.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { withCache } from "../support/pointer.ts";
import { scratch } from "../support/scratch.ts";
import { assertSlotsMatchOneByOne } from "../support/slots.ts";
import { spyOnClient } from "../support/xla.ts";
import { assertAgrees, MODELS, observe, openWithNoise, WITH_KL } from "./conformance.ts";
import { ARCHITECTURES, EXAMPLES, scored, specOf } from "./models.ts";
import { assertClose, DEVICE, open, testOn } from "./setup.ts";

const onCpus = (count: number) => open("xla", { device: "cpu", devices: Array(count).fill("cpu") });
const doubled = ({ x }: Tensors) => ({ y: tf.add(x, x) });
const prompts = EXAMPLES.map((example, seed) => ({ example, seed }));

for (const family of ["gemma3", "qwen3_5"] as const) {
  testOn("xla", `${family}: prompts take over slots as others end`, async () => {
    await using backend = await open("xla");
    await assertSlotsMatchOneByOne(backend, family);
  });
}

testOn("xla", "a forced token is drawn, however the launch rounds its large logit", async () => {
  await using backend = await open("xla");
  const [groups, rows, length, width] = [2, 8, 64, 576];
  const random = new Random("forced");
  for (const _ of range(200)) {
    using tape = new Tape(backend);
    const noise = (...shape: number[]) =>
      tape.constant(new Float32Array(elementCount(shape)).map(() => 2 * random.normal()), shape);
    const forced = range(groups * rows).map(() => random.below(length));
    const bias = Float32Array.from(
      forced.flatMap((own) => range(length).map((at) => at === own ? 0 : MASKED)),
    );
    const [queries, columns] = [noise(groups * rows, width), noise(groups, length, width)];
    const uniforms = tape.constant(Float32Array.from(forced, () => random.next()), [forced.length, 1]);
    using _launch = backend.fuse!();
    const probabilities = await new Head().probabilities(tape, queries, { columns, bias });
    const { drawn } = await tape.run(drawOnDevice, { probabilities, uniforms }, { topP: 0.9 });
    tape.release(probabilities);
    assert.deepEqual([...await backend.download(drawn)].filter((_, at) => at % 2 === 0), forced);
  }
});

testOn("xla", "a token is one launch, and only ids and probabilities come back", async () => {
  const count = async (max_tokens: number) => {
    await using backend = await open("xla");
    using policy = await openPolicy(
      await specOf(ARCHITECTURES.qwen3, { rollout: { max_tokens } }),
      backend,
    );
    const counts = { launches: 0, bytes: 0 };
    using _launches = spyOnClient("launch", () => counts.launches++);
    using _downloads = spyOnClient("download", (_, bytes) => counts.bytes += bytes.length);
    await policy.sample(prompts);
    return counts;
  };
  const [short, long] = [await count(2), await count(7)];
  assert.deepEqual([long.launches - short.launches, long.bytes - short.bytes], [5, 5 * 6 * 8]);
});

testOn("xla", "an optimizer step writes weights and moments into their own memory", async () => {
  await using backend = await open("xla");
  using policy = await openPolicy(await specOf(MODELS.qwen3), backend);
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  await trainer.reinforce(scored(await policy.sample(prompts)), { learningRate: 1e-3 });
  const analyses = [];
  using _launches = spyOnClient(
    "launch",
    ([executable], _, client) => analyses.push(client.memoryOf(executable)),
  );
  await policy.exportWeights();
  const [{ outputs, aliased }] = analyses;
  assert.ok(aliased > 0.98 * outputs, `${aliased} of ${outputs} bytes`);
});

for (const title of ["qwen3", "qwen3_5", "the item model", "qwen3 with an adapter, under the grammar"]) {
  testOn(
    "xla",
    `${title}: on 4 devices, gradients and a step agree with one device's within 1e-3`,
    async () => {
      const spec = await specOf(MODELS[title], WITH_KL);
      await using one = await onCpus(1);
      const expected = await observe(spec, one);
      await using four = await onCpus(4);
      const shares = [];
      using _launches = spyOnClient("launch", ([executable, , outputs], _, client) => {
        const whole = sum(outputs.map(({ shape }) => 4 * tf.util.sizeFromShape(shape)));
        shares.push({ whole, own: client.memoryOf(executable).outputs });
      });
      assertAgrees(await observe(spec, four, expected.groups), expected);
      const share = sum(shares.map(({ own }) => own)) / sum(shares.map(({ whole }) => whole));
      assert.ok(share < 0.4, `one device makes ${share} of the outputs`);
    },
  );
}

testOn("xla", "a learner's state moves from 4 devices to 3, and on to cpu", async () => {
  using folder = scratch();
  const spec = await specOf(ARCHITECTURES.qwen3, { rollout: { max_tokens: 4 } });
  let groups;
  const lossesOn = async (backends) => {
    const losses = [];
    for (const [leg, opening] of backends.entries()) {
      await using backend = await opening();
      using policy = await openWithNoise(spec, backend);
      using trainer = new Trainer(policy);
      groups ??= scored(await policy.sample(prompts));
      await (leg === 0 ? trainer.begin("rl") : trainer.loadState(folder.dir));
      for (const _ of range(2)) losses.push((await trainer.reinforce(groups, { learningRate: 1e-3 })).loss);
      await trainer.saveState(folder.dir);
    }
    return losses;
  };
  const onCpu = () => open("cpu");
  const expected = await lossesOn([onCpu, onCpu, onCpu]);
  assert.ok(Math.abs(expected[5] - expected[2]) > 1e-2);
  assertClose(await lossesOn([() => onCpus(4), () => onCpus(3), onCpu]), expected, "the losses");
});

testOn(
  "xla",
  "in bfloat16, an actor agrees with the learner, and the gradient is that of 32 bits",
  async () => {
    const spec = await specOf(MODELS.qwen3);
    await using cpu = await open("cpu");
    const exact = await observe(spec, cpu);
    await using backend = await open("xla", { precision: "bfloat16" });
    await assertAgreesRounded(spec, backend, exact);

    const matrixTypes = new Set();
    using _uploads = spyOnClient(
      "upload",
      ([, { type, shape }]) => shape.length === 2 && matrixTypes.add(type),
    );
    using _actor = await openPolicy(spec, backend, { training: false });
    assert.deepEqual([...matrixTypes], ["bfloat16"]);
  },
);

testOn(
  "xla",
  "executables come from disk the next time, unless they are damaged, and old ones are removed",
  async () => {
    using folder = scratch();
    const backends = [await open("xla"), await open("xla"), await open("xla")];
    await using stack = new AsyncDisposableStack();
    backends.forEach((backend) => stack.use(backend));
    using client = await openClient({ backend: "xla", device: DEVICE });
    using _cache = withCache(folder.dir);
    let compilations = 0;
    using _compilations = spyOnClient("compile", () => compilations++);
    const countAfter = async (backend) => {
      const { y } = await backend.run(doubled, { x: backend.upload(Float32Array.of(1, 2), [2]) }, undefined);
      assert.deepEqual([...await backend.download(y)], [2, 4]);
      return compilations;
    };
    assert.deepEqual([await countAfter(backends[0]), await countAfter(backends[1])], [1, 1]);
    const files = () =>
      readdirSync(folder.path("xla/executables")).map((name) => folder.path(`xla/executables/${name}`));
    const bytes = readFileSync(files()[0]);
    writeFileSync(files()[0], bytes.with(-9, ~bytes.at(-9)));
    assert.equal(await countAfter(backends[2]), 2);
    await new DiskCache(client).prune();
    assert.equal(files().length, 1);
    await new DiskCache(client).prune(10);
    assert.deepEqual(files(), []);
  },
);
