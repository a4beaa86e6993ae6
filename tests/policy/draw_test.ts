import * as fc from "fast-check";
import assert from "node:assert/strict";
import { range, sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { argmax, draw } from "../../policy/nn/sampling/draw.ts";
import { learningRateAt } from "../../policy/training/learning_rate.ts";

Deno.test("draws follow the nucleus, scaled up to a whole", () => {
  const random = new Random("draw");
  const counts = [0, 0, 0, 0];
  for (const _ of range(20_000)) counts[draw(Float32Array.of(0.15, 0.5, 0.05, 0.3), 0.9, random)]++;
  [0.15, 0.5, 0, 0.3].forEach((share, index) =>
    assert.ok(Math.abs(counts[index] / 20_000 - share / 0.95) < 0.01)
  );
  assert.equal(counts[2], 0);
});

Deno.test("what is likelier than a draw never fills the nucleus", async () => {
  const check = (size, spread, topP, seed) => {
    const random = new Random(seed);
    const weights = range(size).map(() => Math.exp(spread * random.normal()));
    const total = sum(weights);
    const probabilities = Float32Array.from(weights, (weight) => weight / total);
    const drawn = probabilities[draw(probabilities, topP, random)];
    assert.ok(drawn > 0 && sum(probabilities.filter((other) => other > drawn)) < topP + 1e-6);
  };
  const topP = fc.double({ min: 0.01, max: 1, noNaN: true });
  await fc.assert(fc.property(fc.integer({ min: 1, max: 5000 }), fc.nat(5), topP, fc.nat(), check), {
    seed: 1,
  });
});

Deno.test("the likeliest of equals is the first", () => {
  assert.equal(argmax(Float32Array.of(0.2, 0.4, 0.4)), 1);
});

Deno.test("the learning rate rises over the warm-up, then holds or decays", () => {
  const rates = (decay) => range(6).map((step) => learningRateAt(step, 6, 8, { warmup: 0.3, decay }));
  assert.deepEqual(rates("none"), [4, 8, 8, 8, 8, 8]);
  assert.deepEqual(rates("linear"), [4, 8, 8, 6, 4, 2]);
  assert.deepEqual(rates("cosine").map((rate) => rate.toFixed(2)).slice(2), ["8.00", "6.83", "4.00", "1.17"]);
});
