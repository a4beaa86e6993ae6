import { openEagerBackend } from "../../compute/eager.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { assertNear, itemPolicy, sample } from "./items.ts";

// Unlike a trace, an eager back end frees tensors, so a written-out gradient that uses one it did not keep fails here.
Deno.test("eager TensorFlow.js finds the gradients of the traced model", async () => {
  await using eager = await openEagerBackend({ kernels: "cpu" });
  const settings = { rollout: { group_size: 2 } };
  using traced = await itemPolicy(settings);
  using policy = await itemPolicy(settings, eager);
  const advantages = [{ slate: 1, rank: -0.5 }, { slate: -1, rank: 0.5 }];
  const groups = (await sample(traced, 2)).map((group) => ({ ...group, advantages }));
  assertNear(await new Trainer(policy).gradients(groups), await new Trainer(traced).gradients(groups));
});
