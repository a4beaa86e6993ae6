import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Backend } from "../../compute/backend.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { generateInSlots } from "../../policy/nn/sampling/continuous_batching.ts";
import { draw } from "../../policy/nn/sampling/draw.ts";
import { generate } from "../../policy/nn/sampling/generate.ts";
import { type FAMILIES, specFor, tinyModel } from "./models.ts";

/** Seven prompts go through two slots, so that the ring buffer wraps and slots change hands at different steps. */
export async function assertSlotsMatchOneByOne(backend: Backend, family: typeof FAMILIES[number]) {
  const spec = await specFor(tinyModel(family));
  await using cpu = await openCpuBackend({ threads: 1 });
  using policy = await openPolicy(spec, backend);
  using reference = await openPolicy(spec, cpu);
  const { vocabulary } = policy.transformer().architecture;
  const random = new Random(family);
  const prompts = [30, 3, 17, 1, 22, 9, 31].map((length) =>
    Int32Array.from({ length }, () => random.below(vocabulary))
  );
  const randomsOf = (index: number) => range(2).map((completion) => new Random(index, completion));
  const stopTokens = new Set(range(vocabulary).filter((token) => token % 6 === 0));
  const settings = { temperature: 0.8, maxTokens: 14, stopTokens };

  const requests = prompts.map((prompt, index) => ({ prompt, randoms: randomsOf(index) }));
  const groups = await generateInSlots(backend, policy.transformer(), requests, {
    ...settings,
    topP: 0.9,
    slots: 2,
  });
  assert.ok(new Set(groups.map((group) => Math.max(...group.map(({ tokens }) => tokens.length)))).size > 2);
  for (const [index, prompt] of prompts.entries()) {
    const samplers = randomsOf(index).map((random) => (probabilities: Float32Array) =>
      draw(probabilities, 0.9, random)
    );
    const [expected] = await generate(cpu, reference.transformer(), [{ prompt, samplers }], settings);
    expected.forEach(({ tokens, logProbs }, completion) => {
      const found = groups[index][completion];
      assert.deepEqual(found.tokens, tokens);
      logProbs.forEach((logProb, at) => assert.ok(Math.abs(found.logProbs[at] - logProb) < 1e-3));
    });
  }
}
