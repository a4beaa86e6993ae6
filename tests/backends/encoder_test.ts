import { assertMatchesStored, TINY_ENCODERS } from "../policy/encoder/support.ts";
import { GPU_BACKENDS, open } from "./setup.ts";

for (const backendName of GPU_BACKENDS) {
  Deno.test(`${backendName} encodes as PyTorch does`, async () => {
    await using backend = await open(backendName);
    for (const name of TINY_ENCODERS) await assertMatchesStored(backend, name);
  });
}
