import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { loadDataset } from "../../data/dataset.ts";
import { parseExample } from "../../data/examples.ts";
import { describeLeaks } from "../../data/leakage.ts";
import { mapSplits } from "../../data/splits.ts";
import { describeUnknownIds } from "../../data/unknown_ids.ts";
import { language } from "../../policy/language/kind.ts";
import { countingBaselines } from "../../ranking/baselines/counting.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

/** Noise. `arrange` gets each pool with its answer first. */
function splitsOf(arrange, { seed = 0, size = 4, count = 60 } = {}) {
  const random = new Random(seed);
  return mapSplits((split) =>
    range(count).map((at) => {
      const pool = range(size).map((place) => ({
        id: `d${random.below(1e9)}`,
        text: place === 0 ? "right" : "wrong",
      }));
      const candidates = arrange(pool, random);
      const relevant = [candidates.find(({ text }) => text === "right").id];
      return parseExample({ id: at, query: `${split} ${at}`, candidates, relevant }, "made");
    })
  );
}
const leaks = (splits, ranked = false) => describeLeaks(splits, { ranked }).join("\n");
const shuffled = (pool, random) => random.shuffled(pool);
const numbered = (pool) => pool.map((one, at) => ({ ...one, id: `P${at + 1}` }));

Deno.test("an answer that its place or its id gives away is pointed out", () => {
  assert.match(
    leaks(splitsOf((pool) => pool)),
    /train split, a candidate at place 1 of its pool is relevant 100% .* 25% by chance/,
  );
  assert.match(
    leaks(splitsOf((pool, random) => pool.slice(0, 3 + random.below(8)).reverse(), { size: 10 })),
    /place 1 from the end/,
  );
  assert.match(leaks(splitsOf((pool, random) => shuffled(numbered(pool), random))), /with the id "P1"/);
  const labelled = (pool) => pool.map((one) => ({ ...one, id: `${one.text}-${one.id}` }));
  assert.match(leaks(splitsOf((pool, random) => shuffled(labelled(pool), random))), /id like "right-d#"/);
  const counted = (pool, first) => pool.map((one, at) => ({ ...one, id: first + at }));
  const byCount = splitsOf((pool, random) => shuffled(counted(pool, random.below(1e6)), random));
  assert.match(
    leaks({ ...splitsOf(shuffled), test: byCount.test }),
    /test split, a candidate with the lowest id/,
  );
  assert.equal(leaks(splitsOf(numbered), true), "");
});

Deno.test("shuffled pools raise no warning, whatever their size and number", () => {
  const shape = fc.record({
    seed: fc.nat(),
    size: fc.integer({ min: 1, max: 50 }),
    count: fc.integer({ min: 1, max: 60 }),
  });
  const fair = (pool, random) => numbered(shuffled(pool, random));
  fc.assert(fc.property(shape, (shape) => leaks(splitsOf(fair, shape)) === ""), { seed: 1, numRuns: 60 });
});

Deno.test("examples that are also in training are counted, under any id and order", () => {
  const splits = splitsOf(shuffled);
  const copies = splits.train.slice(0, 7).map((one) => ({
    ...one,
    id: `copy ${one.id}`,
    query: `${one.query.toUpperCase()}?`,
  }));
  assert.match(
    leaks({ ...splits, test: [...splits.test, ...copies] }),
    /^Warning: 7 of 67 test examples .*"copy 0"/,
  );
  const user = (id, candidates) => parseExample({ id, history: ["a"], candidates, relevant: ["b"] }, "made");
  const found = leaks({
    train: [user("ann", ["b", "c"])],
    validation: [user("bo", ["b", "d"])],
    test: [user("cy", ["c", "b"])],
  });
  assert.match(found, /^Warning: 1 of 1 test examples[^\n]*$/);
});

Deno.test("two users with one history and answer are no leak, but a copy under another id is", () => {
  const user = (id, pool) =>
    parseExample({ id, history: [..."abcde"], candidates: [...pool], relevant: ["f"] }, "made");
  const against = (other) => leaks({ train: [user("ann:6", "fghij")], validation: [], test: [other] });
  assert.equal(against(user("bo:6", "jihgf")), "");
  for (const copy of [user("ann:6", "fklmn"), user("copy:1", "fghij")]) {
    assert.match(against(copy), /1 of 1 test/);
  }
});

Deno.test("sequences that hold held-out targets are refused, unless a repeat may explain it", async () => {
  using folder = scratch();
  const write = (split, id, history, next) =>
    folder.write(
      jsonLines([{ id, history: [...history], candidates: [next, "z"], relevant: [next] }]),
      `${split}.jsonl`,
    );
  const load = (items) => {
    folder.write(
      jsonLines([{ user: "ann", items: [...items] }, { user: "bo", items: [..."abcd"] }]),
      "sequences.jsonl",
    );
    return loadDataset({ dir: folder.dir });
  };
  write("train", "ann:2", "a", "b");
  write("validation", "ann:3", "ab", "c");
  write("test", "ann:9", "bc", "d");
  assert.equal(leaks(await load("ab")), "");
  await refused(
    load("abc"),
    /sequences\.jsonl holds the targets of 1 of 1 validation examples \(first "ann:3"\)/,
  );
  await refused(load("bcd"), /1 of 1 test examples/);
  assert.equal(leaks(await load("bcdb")), "");
  assert.match(leaks(await load("abca")), /^Warning: sequences\.jsonl holds .* validation examples/);
});

Deno.test("a relevant id that occurs nowhere else is named, with the candidate that it may mean", () => {
  const example = (id, candidates, relevant, more = { history: ["Kent"] }) =>
    parseExample({ id, candidates, relevant, ...more }, "made", { allowMisses: true });
  const examples = [
    example("u1", ["Blur", "Keane"], ["Oasis", "Kent", "Pulp", "Blurr"]),
    example("u2", ["Oasis", "d17"], ["d18"]),
    example("q1", ["P1", "P2"], ["P3"], { query: "Who?" }),
  ];
  const items = [{ id: "Pulp", title: "", text: "" }];
  assert.match(
    describeUnknownIds(examples, { items }).join(),
    /has 2 of the relevant ids.*: "Blurr" in "u1"\. Did you mean "Blur"\? "d18" in "u2"\.$/,
  );
  assert.deepEqual(describeUnknownIds(examples.slice(2)), []);
});

Deno.test("a shuffled batch keeps its answers, and neither place nor numbered id tells them", () => {
  const splits = mapSplits((split) => language.augment(splitsOf(numbered)[split], 1, { data: {} }));
  assert.equal(leaks(splits), "");
  for (const { candidates, relevant } of splits.train) {
    assert.deepEqual(candidates.map(({ id }) => id), ["P1", "P2", "P3", "P4"]);
    assert.deepEqual(candidates.filter(({ id }) => relevant.has(id)).map(({ text }) => text), ["right"]);
  }
  const idsWith = (fields) =>
    language.augment([{ ...splits.train[0], fields }], 1, { data: {} })[0].candidates.map(({ id }) => id)
      .join();
  assert.equal(idsWith({ answers: ["Paris"] }), "P1,P2,P3,P4");
  assert.notEqual(idsWith({ answers: ["P2"] }), "P1,P2,P3,P4");
});

Deno.test("on noise with the answer first, only input-order is above chance", () => {
  const noise = (split) =>
    range(400).map((at) => {
      const candidates = range(20).map((place) => `${split}${at}x${place}`);
      return parseExample({ id: at, history: ["seen"], candidates, relevant: [candidates[0]] }, "made");
    });
  const { "input-order": order, ...others } = countingBaselines(mapSplits(noise), 0);
  assert.equal(order["recall@5"], 1);
  for (const [name, metrics] of Object.entries(others)) {
    assert.ok(Math.abs(metrics["recall@5"] - 0.25) < 0.08, name);
  }
});
