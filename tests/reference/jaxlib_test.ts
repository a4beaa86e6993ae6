/** The CPU plugin is older than the GPU plugins, so every kind of module is also run by a jaxlib of their version. */
import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import type { BackendOptions } from "../../compute/open.ts";
import { Client } from "../../compute/xla/client.ts";
import { compileOptions } from "../../compute/xla/compile_options.ts";
import { DiskCache } from "../../compute/xla/disk_cache.ts";
import { shardedAxis } from "../../compute/xla/sharding.ts";
import { pythonWith } from "../../scripts/python.ts";
import { CASES, programOf } from "../compute/kernel_cases.ts";
import { evaluate } from "../compute/support.ts";
import { scratch } from "../support/scratch.ts";
import { spyOnClient } from "../support/xla.ts";

Deno.env.set("FGRPO_TEST_BACKENDS", "xla");
const { MODELS, observe, WITH_KL } = await import("../backends/conformance.ts");
const { specOf } = await import("../backends/models.ts");
const { open } = await import("../backends/setup.ts");

/** Writes down the first launch of each module that `work` compiles, and gives jaxlib's distance from each. */
async function replay(options: Partial<BackendOptions>, work: (backend) => Promise<unknown>) {
  using folder = scratch();
  const [modules, signatures, launches] = [new Map(), new WeakMap(), []];
  const [compile, launch] = [DiskCache.prototype.compile, Client.prototype.launch];
  using stack = new DisposableStack();
  stack.defer(() => ([DiskCache.prototype.compile, Client.prototype.launch] = [compile, launch]));
  stack.use(spyOnClient("upload", ([, signature], buffers) => signatures.set(buffers, signature)));
  DiskCache.prototype.compile = async function (module) {
    const executable = await compile.call(this, module);
    modules.set(executable, module);
    return executable;
  };
  let files = 0;
  const save = (bytes: Uint8Array) => (folder.write(bytes, String(files)), String(files++));
  Client.prototype.launch = function (executable, given, wanted) {
    const module = modules.get(executable);
    modules.delete(executable);
    const record = (buffers) => {
      const signature = signatures.get(buffers);
      const axis = shardedAxis(signature.shape, this.deviceCount);
      return { ...signature, axis, file: save(this.download(buffers, signature)) };
    };
    const inputs = module && given.map(record);
    const made = launch.call(this, executable, given, wanted);
    made.forEach((buffers, index) => signatures.set(buffers, wanted[index]));
    if (module) {
      const options = save(compileOptions(range(this.deviceCount)));
      launches.push({ module, options, devices: this.deviceCount, inputs, outputs: made.map(record) });
    }
    return made;
  };
  {
    await using backend = await open("xla", { device: "cpu", ...options });
    await work(backend);
  }
  folder.write(JSON.stringify(launches), "launches.json");
  const python = await pythonWith(new URL("../../scripts/requirements/jax.txt", import.meta.url), {
    atLeast: "3.12",
  });
  const script = new URL("./python/replay_modules.py", import.meta.url);
  const env = { XLA_FLAGS: "--xla_backend_optimization_level=0" };
  const { distances } = JSON.parse(await python.run([script, folder.dir], { env }));
  assert.ok(distances.length > 10 && distances.length === launches.length);
  return Math.max(...distances);
}

Deno.test("jaxlib agrees on every kernel and its gradient", async () => {
  const distance = await replay({}, async (backend) => {
    for (const [example] of Object.values(CASES)) await evaluate(backend, programOf(example), example.inputs);
  });
  assert.ok(distance < 1e-4, String(distance));
});

const STEPS = [
  { model: "qwen3_5", how: "in 32 bits", options: {}, bound: 1e-3 },
  {
    model: "qwen3 with an adapter, under the grammar",
    how: "in bfloat16",
    options: { precision: "bfloat16" },
    bound: 3e-2,
  },
  { model: "qwen3", how: "on 4 devices", options: { devices: Array(4).fill("cpu") }, bound: 1e-3 },
] as const;

for (const { model, how, options, bound } of STEPS) {
  Deno.test(`jaxlib agrees on every module that samples and trains ${model}, ${how}`, async () => {
    const spec = await specOf(MODELS[model], WITH_KL);
    const distance = await replay(options, (backend) => observe(spec, backend));
    assert.ok(distance < bound, String(distance));
  });
}
