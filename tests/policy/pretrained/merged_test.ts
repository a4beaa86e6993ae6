import assert from "node:assert/strict";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { mergeAdapters, mergedValues } from "../../../policy/transformer/merged.ts";
import { FAMILIES, FIXTURES } from "../../support/models.ts";
import { assertParity } from "../../support/parity.ts";

async function longStep(family: string, threads: number) {
  await using backend = await openCpuBackend({ threads });
  const programs = new Set();
  const run = backend.run.bind(backend);
  backend.run = (program, ...rest) => (programs.add(program), run(program, ...rest));
  const { gradients } = await assertParity(backend, { root: FIXTURES, family, training: "lora", copies: 8 });
  assert.ok(programs.has(mergeAdapters.forward), "the step was too short to merge");
  assert.equal(backend.liveTensors, 0);
  return gradients;
}

for (const family of FAMILIES) {
  Deno.test(`${family}: merged adapters get PyTorch's gradients, with the same bits on any threads`, async () => {
    assert.deepEqual(await longStep(family, 3), await longStep(family, 1));
  });
}

Deno.test("only adapted weights are merged: on a processor, in a long step, and within 512 MB", () => {
  const shapes = (rows: number) =>
    new Map([
      ["a.weight", [rows, 1024]],
      ["a.lora_A.weight", [4, 1024]],
      ["a.lora_B.weight", [rows, 4]],
      ["b.weight", [7, 7]],
    ]);
  assert.equal(mergedValues(shapes(131_072), 2048, true), 134_217_728);
  assert.equal(mergedValues(shapes(131_073), 2048, true), 0);
  assert.equal(mergedValues(shapes(8), 2047, true), 0);
  assert.equal(mergedValues(shapes(8), 2048, false), 0);
});
