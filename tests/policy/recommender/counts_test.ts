import assert from "node:assert/strict";
import * as fc from "fast-check";
import { chunks, range } from "../../../base/lists.ts";
import { reduceTitles } from "../../../policy/pointer/recommender/catalogue.ts";
import { countItems } from "../../../policy/pointer/recommender/counts.ts";
import { RecommenderFolder } from "../../../policy/pointer/recommender/files.ts";
import { topK } from "../../../policy/pointer/recommender/vectors.ts";
import { scratch } from "../../support/scratch.ts";
import { catalogueOfIds, encodedTitle, IDS, shoppers } from "./shop.ts";

function rowOf({ starts, columns, values }, row) {
  const entries = range(starts[row + 1] - starts[row]).map((at) => starts[row] + at);
  return Object.fromEntries(entries.map((at) => [columns[at], Number(values[at].toFixed(3))]));
}

Deno.test("transitions look forward, co-occurrences both ways, and neither into another sequence", async () => {
  const sequences = [{ user: "1", items: ["a", "b", "?", "c"] }, { user: "2", items: ["d"] }];
  const counts = await countItems(catalogueOfIds(["a", "b", "c", "d", "e"]), sequences);
  assert.deepEqual([...counts.popularity], [1, 1, 1, 1, 0]);
  assert.deepEqual(rowOf(counts.transitions, 0), { 1: 0.25, 2: 0.125 });
  assert.deepEqual(rowOf(counts.transitions, 2), {});
  assert.deepEqual(rowOf(counts.cooccurrences, 2), { 0: 0.177, 1: 0.25 });
});

Deno.test("an item keeps its hundred strongest neighbours", async () => {
  const ids = range(300).map(String);
  const sequences = [...ids.slice(1), "299"].map((id) => ({ user: id, items: ["0", id] }));
  const kept = rowOf((await countItems(catalogueOfIds(ids), sequences)).transitions, 0);
  assert.equal(Object.keys(kept).length, 100);
  assert.ok(299 in kept);
});

Deno.test("counts and titles come back from a safetensors file, even with no pairs", async () => {
  using temporary = scratch();
  const folder = new RecommenderFolder(temporary.dir);
  const titles = reduceTitles(IDS.map(encodedTitle));
  const catalogue = catalogueOfIds(IDS);
  await folder.writeItems(catalogue.items, titles);
  for (const sequences of [shoppers(20), []]) {
    const counts = await countItems(catalogue, sequences, { repeats: true });
    await folder.writeCounts(counts);
    assert.deepEqual([await folder.readCounts(true), (await folder.readItems()).titles], [counts, titles]);
  }
});

Deno.test("the best scores are those that a stable sort puts first", () => {
  const score = fc.oneof(fc.nat(9), fc.constant(-Infinity));
  fc.assert(
    fc.property(fc.array(score, { maxLength: 60, size: "max" }), fc.nat(12), (scores, count) => {
      const sorted = [...scores.keys()].filter((i) => scores[i] >= 0).sort((a, b) => scores[b] - scores[a]);
      assert.deepEqual(topK(Float32Array.from(scores), count), sorted.slice(0, count));
      const parts = chunks(scores, 7).map((part) => Float32Array.from(part, (score) => score - 1));
      assert.deepEqual(topK(new Float32Array(scores.length).fill(1), count, parts), sorted.slice(0, count));
    }),
    { seed: 1 },
  );
});
