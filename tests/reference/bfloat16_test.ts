import assert from "node:assert/strict";
import { sum } from "../../base/lists.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { smollm2Folder } from "../../scripts/smollm2.ts";
import { emulateAvx512 } from "../compute/x64/emulation.ts";
import { kernelTest } from "../compute/x64/support.ts";
import { LISTENER, specFor } from "../support/models.ts";

const dot = (a, b) =>
  sum(Object.keys(a).map((name) => sum(a[name].map((value, index) => value * b[name][index]))));

for (const [kernels, type] of [["avx512_bf16", "bfloat16"], ["avx2", "int16"]]) {
  kernelTest(
    `in ${type}, SmolLM2's sampler and learner agree, and its gradient is that of 32 bits`,
    async () => {
      const spec = await specFor(await smollm2Folder(), { lora: { rank: 16 }, rollout: { max_tokens: 16 } });
      const sampled = async (policy, seed) =>
        (await policy.sample([{ example: LISTENER, seed }])).map((group) => ({
          ...group,
          advantages: group.completions.map((_, index) => ({ slate: index - 3.5, rank: 0 })),
        }));
      await using plain = await openCpuBackend();
      using exact = await openPolicy(spec, plain);
      using trainer = new Trainer(exact);
      // One step, so that both of an adapter's matrices have a gradient.
      await trainer.begin("rl");
      await trainer.reinforce(await sampled(exact, 1), { learningRate: 2e-4 });

      const weights = await exact.exportWeights();
      const { groups, logProbs, gradients } = await (async () => {
        using _emulation = emulateAvx512();
        await using backend = await openCpuBackend({ kernels, precision: "bfloat16" });
        using policy = await openPolicy(spec, backend);
        await policy.importWeights(weights);
        const [groups, learner] = [await sampled(policy, 2), new Trainer(policy)];
        return { groups, logProbs: (await learner.logProbs(groups))[0], ...await learner.gradients(groups) };
      })();

      const gaps = groups[0].completions.flatMap((completion, index) =>
        Array.from(completion.logProbs, (old, token) => Math.abs(Math.exp(logProbs[index][token] - old) - 1))
      );
      const clipped = gaps.filter((gap) => gap > spec.config.train.clip).length / gaps.length;
      const { gradients: expected } = await trainer.gradients(groups);
      const cosine = dot(gradients, expected) /
        Math.sqrt(dot(gradients, gradients) * dot(expected, expected));
      console.log(
        `${gaps.length} tokens: ratios within ${Math.max(...gaps).toFixed(3)} of 1, cosine ${
          cosine.toFixed(6)
        }`,
      );
      assert.ok(gaps.length > 100 && clipped < 0.01, `${clipped} of ${gaps.length} tokens are clipped`);
      assert.ok(cosine >= 0.99, `the cosine is ${cosine}`);
      assert.ok(cosine < 1 - 1e-6, "nothing was rounded");
    },
  );
}
