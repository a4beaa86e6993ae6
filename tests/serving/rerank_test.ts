import assert from "node:assert/strict";
import * as fc from "fast-check";
import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { parseObject } from "../../serving/json.ts";
import { rerank as rerankWith } from "../../serving/rerank.ts";
import { refused } from "../support/scratch.ts";

const rerank = (request, rank) => rerankWith(request, { retrieves: false, fields: ["season"], rank });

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
    assert.deepEqual(asked.example.candidates[1], { id: "P2", title: "B", text: "b", fields: { page: 7 } });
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

Deno.test("the model reads the rank_fields and its own fields, and other servers' keys are ignored", async () => {
  const documents = [{ text: "Help", title: "A", body: "Refunds", tags: ["money", 7] }, {
    text: "Help",
    body: null,
  }];
  const read = async (changes) => {
    let seen;
    await rerank({ query: "q", documents, ...changes }, (asked) => answering([], [])(seen = asked));
    return seen.example;
  };
  const passages = async (changes) =>
    (await read(changes)).candidates.map(({ title, text }) => [title, text]);
  assert.deepEqual(await passages({ rank_fields: ["body"] }), [["", "Refunds"], ["", ""]]);
  assert.deepEqual(await passages({ rank_fields: ["tags", "title", "text"] }), [["A", "money, 7\nHelp"], [
    "",
    "Help",
  ]]);
  const foreign = { max_tokens_per_doc: 9, truncation: true, user: "ann", priority: 0, rank_fields: null };
  assert.deepEqual(await passages(foreign), [["A", "Help"], ["", "Help"]]);
  assert.equal((await read({ season: "summer" })).fields.season, "summer");
});

Deno.test("Text Embeddings Inference's clients get its form of answer, also where nothing is selected", async () => {
  const rank = () =>
    Promise.resolve({ slate: [], ranking: ["P2", "P1"], written: 0, scores: [0.5, 0.2], filled: false });
  const request = { query: "q", texts: ["a", "b"], truncate: true, truncation_direction: "Right" };
  assert.deepEqual(await rerank(request, rank), [{ index: 1, score: 0.5 }, { index: 0, score: 0.2 }]);
  assert.deepEqual(await rerank({ ...request, raw_scores: true, return_text: true }, rank), [
    { index: 1, score: 0, text: "b" },
    { index: 0, score: Math.log(1 / 4), text: "a" },
  ]);
  assert.deepEqual((await rerank({ query: "q", documents: ["a", "b"] }, rank)).results, [
    { index: 1, relevance_score: 0.5, source: "fill", selected: false },
    { index: 0, relevance_score: 0.2, source: "fill", selected: false },
  ]);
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
  await refused(ask({ topN: 1 }), /"topN". Did you mean "top_n"/);
  await refused(ask({ limit: {} }), /Did you mean "limits"/);
  await refused(ask({ documents: [{ body: "b" }], rank_fields: ["bodi"] }), /"bodi", which no .* "body"/);
  await refused(ask({ rank_fields: "text" }), /"rank_fields" must be a list/);
  await refused(ask({ documents: null, texts: [1] }), /"texts"\[0\]/);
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
    texts: field(fc.array(fc.string())),
    rank_fields: field(fc.subarray(["title", "text", "constructor"])),
    where: fc.jsonValue(),
  }, { requiredKeys: [] });
  const body = fc.tuple(request, fc.option(fc.nat(40), { nil: undefined, freq: 2 }))
    .map(([request, end]) => JSON.stringify(request).slice(0, end));
  await fc.assert(
    fc.asyncProperty(body, async (text) => {
      try {
        await rerank(parseObject(text, "request"), answering(["P1"], ["P1"]));
      } catch (error) {
        assert.ok(error instanceof InputError, error);
      }
    }),
    { seed: 1, numRuns: 500 },
  );
});
