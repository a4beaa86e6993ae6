import { openCpuBackend } from "../../compute/cpu/backend.ts";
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
