import * as fc from "fast-check";
import assert from "node:assert/strict";
import { PlacementError } from "../../runtime/mod.ts";
import { ResourceAllocator } from "../../runtime/placement.ts";

Deno.test("fractions share a GPU, so that whole ones stay free", () => {
  const allocator = new ResourceAllocator({ cpus: 4, gpus: ["0", "1", "2"] });
  const thirds = [1, 2, 3].map(() => allocator.reserve("small", { gpus: 1 / 3 }).env.CUDA_VISIBLE_DEVICES);
  assert.deepEqual(thirds, ["0", "0", "0"]);
  assert.deepEqual(allocator.reserve("large", { gpus: 2, cpus: 3 }).env, {
    OMP_NUM_THREADS: "3",
    CUDA_VISIBLE_DEVICES: "1,2",
  });
  assert.throws(() => allocator.reserve("late", { gpus: 0.1 }), PlacementError);
  for (const gpus of [-1, 1.5, NaN]) {
    assert.throws(() => allocator.reserve("odd", { gpus }), { name: "InputError" });
  }
});

Deno.test("no GPU is given out beyond its whole, and all come back", async () => {
  await fc.assert(
    fc.property(fc.array(fc.constantFrom(0.25, 0.5, 0.75, 1, 2), { maxLength: 12 }), (demands) => {
      const allocator = new ResourceAllocator({ gpus: ["a", "b", "c"] });
      const used: Record<string, number> = { a: 0, b: 0, c: 0 };
      const reservations = new DisposableStack();
      for (const gpus of demands) {
        try {
          const { env } = reservations.use(allocator.reserve("actor", { gpus }));
          for (const id of env.CUDA_VISIBLE_DEVICES.split(",")) used[id] += Math.min(gpus, 1);
        } catch (error) {
          assert(error instanceof PlacementError);
        }
      }
      assert(Object.values(used).every((share) => share <= 1));
      reservations.dispose();
      assert.equal(allocator.reserve("actor", { gpus: 3 }).env.CUDA_VISIBLE_DEVICES, "a,b,c");
    }),
    { seed: 1 },
  );
});
