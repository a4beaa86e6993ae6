import * as fc from "fast-check";
import assert from "node:assert/strict";
import { evaluate, measure, predictionOf } from "../../ranking/metrics.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { exampleOf } from "../support/examples.ts";

const POOL = [..."ABCDEFXY"];
const at = (relevant: string, ranking: string, slate?: string) =>
  measure(exampleOf(POOL, [...relevant]), {
    ranking: [...ranking],
    slate: slate === undefined ? slate : [...slate],
  });

Deno.test("NDCG takes its ideal from all relevant items and credits no repeat", () => {
  assert.equal(at("A", "XA")["ndcg@5"].toFixed(4), "0.6309");
  assert.equal(at("AB", "AXY")["ndcg@5"].toFixed(4), "0.6131");
  assert.equal(at("AB", "AXB")["ndcg@5"].toFixed(4), "0.9197");
  assert.equal(at("AB", "AAA")["ndcg@5"].toFixed(4), "0.6131");
  assert.equal(at("AB", "AXY", "AXY")["ndcg@5"].toFixed(4), "0.6131");
});

Deno.test("precision divides by the cutoff however short the ranking is", () => {
  const metrics = at("AB", "XA");
  assert.deepEqual(["precision@5", "recall@3", "hit@1", "hit@3"].map((name) => metrics[name]), [
    0.2,
    0.5,
    0,
    1,
  ]);
});

Deno.test("a miss is the slate's or the ranker's", () => {
  const { slate_miss, rank_drop, slate_precision, slate_recall } = at("ABCD", "A", "ABCXYY");
  assert.deepEqual([slate_miss, rank_drop, slate_precision, slate_recall], [0.25, 0.5, 0.6, 0.75]);
});

Deno.test("every metric is a fraction, and found, dropped and missed items add up", async () => {
  const names = fc.array(fc.constantFrom(...POOL, "?")).map((list) => list.join(""));
  await fc.assert(
    fc.property(fc.subarray(POOL, { minLength: 1 }), names, names, (relevant, ranking, slate) => {
      const metrics = at(relevant.join(""), ranking, slate);
      assert.ok(Object.values(metrics).every((value) => value >= 0 && value <= 1 + 1e-12));
      assert.ok(Math.abs(metrics["recall@5"] + metrics.slate_miss + metrics.rank_drop - 1) < 1e-12);
    }),
    { seed: 1, numRuns: 500 },
  );
});

Deno.test("a malformed answer is measured as a miss and stays in the mean", () => {
  const example = exampleOf(POOL, ["A"]);
  const predictions = ["<SLATE>A</SLATE><RANK>A</RANK>", "<SLATE>A</SLATE>", "A", ""]
    .map((text) => predictionOf(parseCompletion(text, example, "two-block").answer, "two-block"));
  const metrics = evaluate(Array(4).fill(example), predictions);
  assert.deepEqual(
    [metrics["recall@1"], metrics.well_formed, metrics.rank_drop, metrics.slate_miss],
    [0.25, 0.25, 0.25, 0.5],
  );
});
