import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { FAMILIES, FIXTURES } from "../../support/models.ts";
import { assertParity, assertPromptParity } from "../../support/parity.ts";

for (const family of FAMILIES) {
  Deno.test(`${family}: prompt ids equal those that Transformers recorded`, () =>
    assertPromptParity(FIXTURES, family));

  for (const training of ["full", "lora"] as const) {
    Deno.test(`${family}, ${training}: log-probabilities and gradients equal those that PyTorch recorded`, async () => {
      await using backend = await openCpuBackend({ threads: 1 });
      await assertParity(backend, { root: FIXTURES, family, training });
    });
  }
}
