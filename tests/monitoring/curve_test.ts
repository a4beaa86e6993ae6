import assert from "node:assert/strict";
import * as fc from "fast-check";
import { mean, range } from "../../base/lists.ts";
import { Curve, MAX_POINTS } from "../../monitoring/curve.ts";

Deno.test("however long a curve grows, it is bounded, and each point is the mean of the steps since the last", () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 20_000 }), (length) => {
      const values = range(length).map((index) => Math.sin(index * index));
      const curve = new Curve();
      values.forEach((value, index) => curve.add(index + 1, { value }));
      const trace = curve.trace("value");
      assert.ok(trace.size <= MAX_POINTS && trace.size >= Math.min(length, MAX_POINTS / 2));
      let before = 0;
      for (const [step, value] of trace) {
        assert.ok(Math.abs(value - mean(values.slice(before, step))) < 1e-9);
        assert.ok(step - before === curve.width || step === length);
        before = step;
      }
      assert.equal(before, length);
    }),
    { seed: 1, numRuns: 30, examples: [[MAX_POINTS], [MAX_POINTS + 1], [2 * MAX_POINTS + 1]] },
  );
});

Deno.test("a value that is missing or not finite spoils no mean", () => {
  const curve = new Curve();
  for (const step of range(4 * MAX_POINTS)) {
    curve.add(step, step % 4 === 3 ? {} : { loss: [NaN, 2, Infinity][step % 4] });
  }
  assert.deepEqual([...curve.trace("loss").values()], Array(MAX_POINTS).fill(2));
});
