import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { loadDataset } from "../../data/dataset.ts";
import { exampleToJson, parseExample, readExamples } from "../../data/examples.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

const MUSIC = {
  id: "u1",
  history: ["Kelp"],
  candidates: ["Blur", "Salt, Pepper & Thyme"],
  relevant: ["Blur"],
};
const QUESTION = {
  id: "q1",
  query: "Who?",
  candidates: [{ id: "P1", title: "A", text: "a" }, { id: "P2", title: "A", text: "b" }],
  relevant: { P1: 2, P2: 0.5 },
};

Deno.test("both kinds of example are read, and written back as they were", () => {
  assert.deepEqual(parseExample(MUSIC, "here"), {
    id: "u1",
    task: "recommendation",
    history: ["Kelp"],
    query: "",
    candidates: [{ id: "Blur", title: "", text: "" }, { id: "Salt, Pepper & Thyme", title: "", text: "" }],
    relevant: new Map([["Blur", 1]]),
  });
  assert.equal(parseExample(QUESTION, "here").task, "evidence");
  for (const written of [MUSIC, QUESTION]) {
    assert.deepEqual(exampleToJson(parseExample(written, "here")), written);
  }
});

Deno.test("numbers serve as ids, keys may have any case, and a grade of 0 is not relevant", () => {
  const written = {
    ID: 7,
    History: [1],
    Candidates: [2, { id: 3 }, " __proto__ "],
    Relevant: { 2: 0, 3: 1 },
    query: null,
  };
  assert.deepEqual(exampleToJson(parseExample(written, "here")), {
    id: "7",
    history: ["1"],
    candidates: ["2", "3", "__proto__"],
    relevant: ["3"],
  });
});

Deno.test("an example that is only to be ranked needs no labels", () => {
  const example = parseExample({ history: [], candidates: ["a"] }, "here", {
    labelled: false,
    defaultId: "1",
  });
  assert.deepEqual([example.id, example.relevant.size], ["1", 0]);
});

Deno.test("a mistake is refused with its place, its cause and the mend", async () => {
  const mistakes: [object, RegExp][] = [
    [
      { relevant: ["Blurr"] },
      /^here: "relevant" names "Blurr", which is not among the candidates. Did you mean "Blur"\?$/,
    ],
    [{ relevant: [] }, /names no candidate/],
    [{ relevant: { Blur: -1 } }, /grade of "Blur" must be a number from 0/],
    [{ relevant: undefined, relevent: ["Blur"] }, /"relevant" is missing. Is "relevent" meant/],
    [{ id: undefined }, /"id" is missing/],
    [{ history: undefined }, /"history" is missing/],
    [{ history: "Kelp" }, /"history" must be a list/],
    [{ query: "Who?" }, /both a "query" and a "history"/],
    [{ candidates: ["Blur", "Blur "] }, /names "Blur" twice/],
    [{ candidates: ["Blur", null] }, /entry 2 must be text or a number/],
    [{ candidates: ["Blur", ""] }, /entry 2 is empty/],
    [{ candidates: [] }, /"candidates" is empty/],
    [{ candidates: ["x".repeat(2001)] }, /over 2000 characters/],
    [{ candidates: Array.from({ length: 1001 }, (_, n) => n) }, /limit is 1000/],
    [{ candidates: [{ id: "b1", title: "Blur" }] }, /Name it by its id, "b1"/],
  ];
  for (const [change, message] of mistakes) {
    await refused(() => parseExample(JSON.parse(JSON.stringify({ ...MUSIC, ...change })), "here"), message);
  }
});

Deno.test("a file needs examples with distinct ids, and is read no further than its limit", async () => {
  using files = scratch();
  const path = files.write(jsonLines([MUSIC, { ...MUSIC, id: "u2" }, MUSIC]));
  await refused(readExamples(path), /line 3: the id "u1" is also at .* line 1/);
  assert.equal((await readExamples(path, { limit: 2 })).length, 2);
  await refused(readExamples(files.write("\n")), /no examples/);
});

Deno.test("a folder's fingerprint follows its examples, not the way they were saved", async () => {
  using files = scratch();
  const folder = (name: string, test: object) => {
    for (const split of ["train", "validation"]) files.write(jsonLines([MUSIC]), `${name}/${split}.jsonl`);
    files.write(jsonLines([test]), `${name}/test.jsonl`);
    return { dir: files.path(name) };
  };
  for (const name of ["train.json", "dev.jsonl.gz", "TEST.JSONL"]) {
    files.write(gzipSync(JSON.stringify([MUSIC], null, 2)), `saved/${name}`);
  }
  const { fingerprint, generated } = await loadDataset(folder("clean", MUSIC));
  assert.equal(generated, false);
  assert.equal((await loadDataset({ dir: files.path("saved") })).fingerprint, fingerprint);
  assert.notEqual((await loadDataset(folder("other", { ...MUSIC, history: [] }))).fingerprint, fingerprint);

  await refused(loadDataset(folder("mixed", QUESTION)), /test.jsonl: example "q1" has a "query"/);
  await refused(loadDataset({ dir: files.dir }), /train.jsonl is missing/);
  await refused(loadDataset({ dir: files.path() }), /data.dir: .* is not a folder/);
  files.write('{"format": "fgrpo-data", "version": 3}', "clean/manifest.json");
  await refused(loadDataset({ dir: files.path("clean") }), /format 3.*Update fgrpo/);
});

Deno.test("without a folder the data is generated, the same each time, with the answer anywhere in the pool", async () => {
  const dataset = await loadDataset({});
  assert.equal(dataset.generated, true);
  assert.equal((await loadDataset({})).fingerprint, dataset.fingerprint);
  assert.deepEqual((await loadDataset({ max_test: 3 })).test, dataset.test.slice(0, 3));
  for (const example of dataset.test) {
    assert.deepEqual(parseExample(exampleToJson(example), "generated"), example);
  }
  const early = dataset.train.filter(({ candidates, relevant }) =>
    candidates.slice(0, 5).some(({ id }) => relevant.has(id))
  );
  assert.ok(Math.abs(early.length / dataset.train.length - 5 / 20) < 0.03);
});
