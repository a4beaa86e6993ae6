import assert from "node:assert/strict";
import * as fc from "fast-check";
import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { parseRecord } from "../../data/records.ts";
import { rerank } from "../../serving/rerank.ts";
import { refused } from "../support/scratch.ts";

/** A model that prefers later documents among those it leaves out. */
const answering = (slate, ranking) => ({ example }) => {
  const others = example.candidates.map(({ id }) => id).reverse();
  const order = [...new Set([...ranking, ...slate, ...others])];
  return Promise.resolve({ slate, ranking: order, written: ranking.length, repaired: false, filled: false });
};

Deno.test("the ranking comes first, then the rest of the slate, then the other documents by preference", async () => {
  const documents = ["a", { text: "b", title: "B", page: 7 }, "c", "d", "e"];
  const request = { query: "q", documents, top_n: 4, return_documents: true };
  const { results } = await rerank(request, (asked) => {
    assert.deepEqual(asked.example.candidates[1], { id: "P2", title: "B", text: "b" });
    return answering(["P2", "P3", "P5"], ["P5", "P2"])(asked);
  });
  assert.deepEqual(results, [
    { index: 4, relevance_score: 1, source: "rank", document: { text: "e" } },
    { index: 1, relevance_score: 0.75, source: "rank", document: documents[1] },
    { index: 2, relevance_score: 0.25, source: "slate", document: { text: "c" } },
    { index: 3, relevance_score: 0, source: "fill", document: { text: "d" } },
  ]);
});

Deno.test("a top_n of 0 asks for all, and the reply repeats the request's model", async () => {
  const { model, results } = await rerank(
    { model: "mine", query: "q", documents: ["a", "b"], top_n: 0 },
    answering(["P1"], ["P1"]),
  );
  assert.deepEqual([model, results.length], ["mine", 2]);
});

Deno.test("every document comes once, and sorting by score changes nothing", async () => {
  const ids = range(12).map((index) => `P${index + 1}`);
  const answers = fc.shuffledSubarray(ids, { minLength: 1 })
    .chain((slate) => fc.tuple(fc.constant(slate), fc.shuffledSubarray(slate, { minLength: 1 })));
  await fc.assert(
    fc.asyncProperty(answers, async ([slate, ranking]) => {
      const { results } = await rerank(
        { query: "q", documents: ids.map(() => "same") },
        answering(slate, ranking),
      );
      assert.deepEqual(results.map(({ index }) => index).sort((a, b) => a - b), range(12));
      assert.deepEqual(results.toSorted((a, b) => b.relevance_score - a.relevance_score), results);
      const above = (score) =>
        results.filter((r) => r.relevance_score > score).map(({ index }) => ids[index]);
      assert.deepEqual(above(0.5), ranking);
      assert.deepEqual(new Set(above(0)), new Set(slate));
    }),
    { seed: 1 },
  );
});

Deno.test("a bad rerank request is refused in its own terms, and no documents give no results", async () => {
  const ask = (changes) => rerank({ query: "q", documents: ["a"], ...changes }, assert.fail);
  await refused(ask({ query: " " }), /"query" must be text/);
  await refused(ask({ documents: "a" }), /"documents" must be a list/);
  await refused(ask({ documents: ["a", { body: "b" }] }), /"documents"\[1\]/);
  await refused(ask({ documents: Array(1001).fill("a") }), /"documents" has 1001/);
  await refused(ask({ top_n: -1 }), /"top_n"/);
  await refused(ask({ top_k: 1.5 }), /"top_k"/);
  assert.deepEqual((await ask({ documents: [], top_n: null })).results, []);
});

Deno.test("any body is answered or refused as the client's mistake", async () => {
  const field = (good) => fc.oneof(good, fc.jsonValue());
  const request = fc.record({
    query: field(fc.string()),
    documents: field(
      fc.array(fc.oneof(fc.string(), fc.record({ text: fc.string(), title: fc.jsonValue() }))),
    ),
    top_n: field(fc.nat(3)),
  }, { requiredKeys: [] });
  const body = fc.tuple(request, fc.option(fc.nat(40), { nil: undefined, freq: 2 }))
    .map(([request, end]) => JSON.stringify(request).slice(0, end));
  await fc.assert(
    fc.asyncProperty(body, async (text) => {
      try {
        await rerank(parseRecord(text, "request"), answering(["P1"], ["P1"]));
      } catch (error) {
        assert.ok(error instanceof InputError, error);
      }
    }),
    { seed: 1, numRuns: 500 },
  );
});
