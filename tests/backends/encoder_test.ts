import { assertMatchesStored } from "../policy/encoder/support.ts";
import { GPU_BACKENDS, open } from "./setup.ts";

for (const backendName of GPU_BACKENDS) {
  Deno.test(`${backendName} encodes as PyTorch does`, async () => {
    await using backend = await open(backendName);
    // On a back end, the other families compute as BERT does.
    for (const name of ["bert-embedder", "mpnet-cross-encoder"]) await assertMatchesStored(backend, name);
  });
}
