import assert from "node:assert/strict";
import * as fc from "fast-check";
import { decodeExample, encodeExample } from "../../actors/messages.ts";
import { loadDataset } from "../../data/dataset.ts";
import { exampleToJson, parseExample } from "../../data/examples.ts";
import { parseRequest } from "../../serving/request.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

const PLAIN = { id: "ann:2", history: ["Moss"], candidates: ["Ash", "Elm"], relevant: ["Ash"] };
const RICH = { ...PLAIN, Margin: { Ash: 3 }, candidates: [{ ID: "Ash", "Unit Price": 4 }, "Elm"] };

async function load(example, others = {}, options = {}, settings = {}) {
  using folder = scratch();
  for (const split of ["train", "validation", "test"]) folder.write(jsonLines([example]), `${split}.jsonl`);
  for (const [name, lines] of Object.entries(others)) folder.write(jsonLines(lines), `${name}.jsonl`);
  return await loadDataset({ dir: folder.dir, ...settings }, options);
}

Deno.test("other keys are kept as written, in examples and in requests", () => {
  for (
    const example of [
      parseExample({ ...RICH, completions: ["x"] }, "here"),
      parseRequest(RICH, { fields: Object.keys(RICH) }).example,
    ]
  ) {
    assert.deepEqual(example.fields, { Margin: { Ash: 3 } });
    assert.deepEqual(example.candidates, [
      { id: "Ash", title: "", text: "", fields: { "Unit Price": 4 } },
      { id: "Elm", title: "", text: "" },
    ]);
  }
  assert.ok(!("fields" in parseExample(PLAIN, "here")));
});

Deno.test("any JSON under any key survives a file and the way to an actor", () => {
  const key = fc.oneof(
    fc.constantFrom("__proto__", "constructor", "fields"),
    fc.string().map((s) => `_${s}`),
  );
  const fields = fc.array(fc.tuple(key, fc.jsonValue()), { minLength: 1 })
    .map((entries) => JSON.parse(JSON.stringify(Object.fromEntries(entries))));
  const property = fc.property(fields, fields, (own, candidate) => {
    const written = { ...PLAIN, exclude: ["Oak"], ...own, candidates: ["Elm", { id: "Ash", ...candidate }] };
    const example = parseExample(written, "here");
    assert.deepEqual([example.fields, example.candidates[1].fields, example.exclude], [own, candidate, [
      "Oak",
    ]]);
    assert.deepEqual(decodeExample(encodeExample(example)), example);
    assert.deepEqual(exampleToJson(example), written);
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});

Deno.test("extra fields have limits of size and nesting", async () => {
  const loop = {};
  loop.again = loop;
  await refused(
    () => parseRequest({ ...PLAIN, loop }, { fields: ["vector"] }),
    /"loop" is nested more than 64 deep/,
  );
  await refused(
    () => parseRequest({ ...PLAIN, page: "x".repeat(1e6) }, { fields: ["vector"] }),
    /with "page", .* over the limit/,
  );
  assert.equal(
    parseRequest({ ...PLAIN, vector: Array(4096).fill(0.5) }, { fields: ["vector"] }).example.fields.vector
      .length,
    4096,
  );
});

Deno.test("candidates share their items' fields, and their own come first", async () => {
  const items = [{ id: "Ash", "Unit Price": 9, kind: "tree" }, { id: "Elm", title: "An elm", kind: "tree" }];
  const dataset = await load(RICH, { items: [...items, { id: 7, text: "New" }] });
  const [ash, elm] = dataset.test[0].candidates;
  assert.deepEqual(ash.fields, { "Unit Price": 4, kind: "tree" });
  assert.equal(elm.fields, dataset.items[1].fields);
  assert.deepEqual(dataset.items[2], { id: "7", title: "", text: "New" });
});

Deno.test("extra fields, exclusions, items and sequences each change the fingerprint", async () => {
  const datasets = [
    await load(PLAIN),
    await load(RICH),
    await load({ ...RICH, Margin: 4 }),
    await load({ ...PLAIN, exclude: ["Oak"] }),
    await load({ ...PLAIN, exclude: true }),
    await load(PLAIN, { items: [{ id: "Ash", title: "An ash" }] }),
    await load(PLAIN, { sequences: [{ user: "ann", items: ["Moss"] }] }),
  ];
  assert.equal(new Set(datasets.map(({ fingerprint }) => fingerprint)).size, datasets.length);
});

Deno.test("sequences are read whole, and a user's lines are joined", async () => {
  const lines = [{ User: 1, items: ["a", 2] }, { user: "bo", items: ["a"] }, { user: "1", items: [" c "] }];
  const { sequences } = await load(PLAIN, { sequences: lines }, {}, { max_train: 1 });
  assert.deepEqual(sequences, [{ user: "1", items: ["a", "2", "c"] }, { user: "bo", items: ["a"] }]);
  await refused(load(PLAIN, { sequences: [{ user: 1 }] }), /sequences.jsonl line 1: "items" is missing/);
  await refused(
    load(PLAIN, { items: [{ id: 1 }, { id: "1" }] }),
    /items.jsonl line 2: the id "1" is there twice/,
  );
  await refused(load(PLAIN, { items: [{ sku: 1 }] }), /"id" is missing.*another name/);
});

Deno.test("a recommendation may come without a pool, for a caller that retrieves one", async () => {
  const bare = { ...PLAIN, candidates: undefined, exclude: ["Oak", 7] };
  await refused(load(bare), /"candidates" is missing/);
  const { train, notes } = await load(bare, {}, { pooled: false });
  assert.deepEqual([train[0].candidates, train[0].exclude, notes], [[], ["Oak", "7"], []]);
  assert.deepEqual(train[0].relevant, new Map([["Ash", 1]]));
  await refused(load({ ...bare, exclude: "Oak" }, {}, { pooled: false }), /"exclude" must be a list/);
  await refused(
    load({ id: 1, query: "Why?", relevant: ["P1"] }, {}, { pooled: false }),
    /"candidates" is missing/,
  );
});
