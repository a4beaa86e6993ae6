/** The decoder that `xla` uses, here on `cpu` and against the plain one. */
import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range, sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { drawOnDevice } from "../../policy/nn/sampling/device_draw.ts";
import { argmax, draw } from "../../policy/nn/sampling/draw.ts";
import { assertSlotsMatchOneByOne } from "../support/slots.ts";

for (const family of ["qwen3", "gemma3", "qwen3_5"] as const) {
  Deno.test(`${family}: a prompt that takes over a slot is completed as it would be alone`, async () => {
    await using backend = await openCpuBackend({ threads: 1 });
    await assertSlotsMatchOneByOne(backend, family);
  });
}

Deno.test("a draw on the device takes the token that a draw in main memory takes", async () => {
  await using backend = await openCpuBackend({ threads: 1 });
  const weights = fc.array(fc.constantFrom(0, 0, 1, 1, 2, 7, 50, 1e-6), { minLength: 12, maxLength: 12 });
  const property = fc.asyncProperty(
    weights.filter((each) => sum(each) > 0),
    fc.constantFrom(0, 0.0137, 0.5137, 0.9137, 1),
    fc.nat(),
    async (weights, topP, seed) => {
      const probabilities = Float32Array.from(weights, (weight) => weight / sum(weights));
      const expected = topP === 0 ? argmax(probabilities) : draw(probabilities, topP, new Random(seed));
      using tape = new Tape(backend);
      const { drawn } = await tape.run(drawOnDevice, {
        probabilities: tape.constant(probabilities.slice(), [1, 12]),
        uniforms: tape.constant(Float32Array.of(topP === 0 ? 0 : new Random(seed).next()), [1, 1]),
      }, { topP });
      assert.deepEqual([...await backend.download(drawn)], [expected, probabilities[expected]]);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

Deno.test("a draw on the device never takes a masked token, and gives no probability for NaN", async () => {
  await using backend = await openCpuBackend({ threads: 1 });
  using tape = new Tape(backend);
  const rows = [[0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], range(4).map(() => NaN)];
  const { drawn } = await tape.run(drawOnDevice, {
    probabilities: tape.constant(Float32Array.from(rows.flat()), [3, 4]),
    uniforms: tape.constant(Float32Array.of(0, 1, 0.5), [3, 1]),
  }, { topP: 1 });
  const values = [...await backend.download(drawn)];
  assert.deepEqual(values.slice(0, 4), [1, 0.5, 2, 0.5]);
  assert.ok(!(values[5] > 0));
});
