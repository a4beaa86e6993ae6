import { openEagerBackend } from "../../compute/eager.ts";
import { FIXTURES } from "../support/models.ts";
import { assertParity } from "../support/parity.ts";

// Unlike a trace, an eager back end frees tensors, so a written-out gradient that uses one it did not keep fails here.
Deno.test("the written-out gradients give PyTorch's results on eager TensorFlow.js too", async () => {
  await using backend = await openEagerBackend({ kernels: "cpu" });
  await assertParity(backend, { root: FIXTURES, family: "qwen3", training: "full" });
});
