import assert from "node:assert/strict";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { kernelTest } from "../compute/x64/support.ts";
import { FAMILIES, scratchFolder } from "../support/models.ts";
import { assertParity, assertPromptParity } from "../support/parity.ts";
import { makeFixtures } from "./make_fixtures.ts";

/** Every layer is recomputed, and a group's completions take several passes. */
const LEAST_MEMORY = { learner: { activation_megabytes: 0, micro_batch_tokens: 160 } };

Deno.test("fresh random models agree with Transformers, PEFT and an independent F-GRPO loss", async (t) => {
  using fresh = scratchFolder();
  await makeFixtures(fresh.path, 2);
  await using backend = await openCpuBackend({ threads: 1 });
  for (const family of FAMILIES) {
    await t.step(`${family}: prompt ids`, () => assertPromptParity(fresh.path, family));
    for (const training of ["full", "lora"] as const) {
      await t.step(`${family}, ${training}: log-probabilities and gradients`, async () => {
        const parity = { root: fresh.path, family, training, settings: LEAST_MEMORY };
        const { logProbError, gradientError } = await assertParity(backend, parity);
        console.log(
          `log-probability ${logProbError.toExponential(1)}, gradient ${gradientError.toExponential(1)}`,
        );
      });
    }
  }
});

kernelTest("so do models that are wide enough for generated kernels, with them and without", async () => {
  using fresh = scratchFolder();
  await makeFixtures(fresh.path, 3, true);
  await using generating = await openCpuBackend();
  await using plain = await openCpuBackend({ kernels: "none" });
  for (const family of FAMILIES) {
    for (const training of ["full", "lora"] as const) {
      const parity = { root: fresh.path, family, training };
      const errors = await assertParity(generating, parity);
      assert.notDeepEqual(errors, await assertParity(plain, parity), "nothing was generated");
      const [logProb, gradient] = Object.values(errors).map((error) => error.toExponential(1));
      console.log(`${family}, ${training}: log-probability ${logProb}, gradient ${gradient}`);
    }
  }
});
