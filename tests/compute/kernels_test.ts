import assert from "node:assert/strict";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { openEagerBackend } from "../../compute/eager.ts";
import { tf } from "../../compute/tfjs.ts";
import { KERNELS } from "../../compute/trace/kernels.ts";
import { type Case, CASES, programOf } from "./kernel_cases.ts";
import { assertClose, evaluate } from "./support.ts";

/** Whether tracing the case calls `kernel`. */
async function reaches(kernel: string, { compute, inputs }: Case) {
  const config = tf.getKernel(kernel, "tracer");
  const original = config.kernelFunc;
  let reached = false;
  config.kernelFunc = (args) => (reached = true, original(args));
  await using backend = await openCpuBackend();
  await evaluate(backend, (tensors) => ({ first: [compute(tensors)].flat()[0] }), inputs);
  config.kernelFunc = original;
  return reached;
}

Deno.test("every traced kernel has cases", () => {
  assert.deepEqual(Object.keys(CASES).sort(), Object.keys(KERNELS).sort());
});

for (const [kernel, cases] of Object.entries(CASES)) {
  Deno.test(`${kernel} and its gradient match eager TensorFlow.js`, async () => {
    await using eager = await openEagerBackend({ kernels: "cpu" });
    await using traced = await openCpuBackend();
    for (const example of cases) {
      const program = programOf(example);
      assertClose(
        await evaluate(traced, program, example.inputs),
        await evaluate(eager, program, example.inputs),
      );
    }
    assert.ok(await reaches(kernel, cases[0]), "the first case does not use the kernel");
  });
}

Deno.test("a sum of millions of values keeps its precision", async () => {
  await using backend = await openCpuBackend();
  for (const length of [2 ** 23, 4_000_037]) {
    const x = { data: new Float32Array(length).fill(0.1), shape: [length] };
    const { total } = await evaluate(backend, ({ x }) => ({ total: tf.sum(x) }), { x });
    assert.ok(Math.abs(total.data[0] / (0.1 * length) - 1) < 2e-5, `${total.data[0]}`);
  }
});
