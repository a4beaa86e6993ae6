import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { availableSets } from "../../../compute/cpu/x64/processor.ts";
import { assertMatchesStored, TINY_ENCODERS } from "./support.ts";

for (const name of TINY_ENCODERS) {
  for (const kernels of availableSets()) {
    Deno.test(`${name} gives what PyTorch does, with the kernels "${kernels}"`, async () => {
      await using backend = await openCpuBackend({ kernels, threads: 1 });
      await assertMatchesStored(backend, name);
    });
  }
}
