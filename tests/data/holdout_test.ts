import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range } from "../../base/lists.ts";
import { refused } from "../support/scratch.ts";
import { loadPrepared, table } from "./fixtures.ts";

const load = (rows, options) => loadPrepared("interactions", "log.csv", { "log.csv": table(rows) }, options);
const ids = (examples) => examples.map(({ id }) => id).sort();
const brief = ({ id, history, relevant }) => [id, history.join(""), [...relevant.keys()].join("")];

const LOG = [
  ["user", "item"],
  ...Object.entries({ ann: "abcdef", bo: "bcdga", cy: "hij", di: "ka" })
    .flatMap(([user, items]) => [...items].map((item) => [user, item])),
];

Deno.test("--split last holds out each user's last two items, and excludes what a history has no room for", async () => {
  const { train, validation, test, sequences } = await load(LOG, { split: "last", maxHistory: 3 });
  assert.deepEqual(test.map(brief).sort(), [["ann:6", "cde", "f"], ["bo:5", "cdg", "a"], [
    "cy:3",
    "hi",
    "j",
  ]]);
  assert.deepEqual(validation.map(brief).sort(), [["ann:5", "bcd", "e"], ["bo:4", "bcd", "g"], [
    "cy:2",
    "h",
    "i",
  ]]);
  assert.deepEqual(ids(train), ["ann:2", "ann:3", "ann:4", "bo:2", "bo:3", "di:2"]);
  assert.deepEqual(sequences.map(({ items }) => items.join("")), ["abcd", "bcd", "h", "ka"]);
  assert.deepEqual(test.map(({ id, exclude }) => [id, exclude]).sort(), [
    ["ann:6", ["a", "b"]],
    ["bo:5", ["b"]],
    ["cy:3", undefined],
  ]);
  await refused(load(LOG, { split: "last", minHistory: 5 }), /needs a user with three targets/);
});

Deno.test("--sizes keeps each user's latest training targets", async () => {
  const { train, validation, test } = await load(LOG, { split: "last", sizes: [3, 1, 2] });
  assert.deepEqual([ids(train), validation.length, test.length], [["ann:4", "bo:3", "di:2"], 1, 2]);
});

Deno.test("a basket is one target, by its id or by its moment", async () => {
  const rows = [
    ["user", "item", "date", "order"],
    ...["a11", "b11", "c22", "e23", "d22", "d22", "f34", "a34", "g45"]
      .map(([item, day, order]) => ["ann", item, `2024-01-0${day}`, order]),
  ];
  const all = async (options) => {
    const { train, validation, test } = await load(rows, { split: "last", keepOrder: true, ...options });
    return [train, validation, test].flatMap((split) => split.map(brief).sort());
  };
  assert.deepEqual(await all({ basket: "order", keepRepeats: true }), [
    ["ann:3", "ab", "cd"],
    ["ann:5", "abcd", "e"],
    ["ann:6", "abcde", "fa"],
    ["ann:8", "abcdefa", "g"],
  ]);
  for (const basket of ["time", "Date"]) {
    assert.deepEqual(await all({ basket, keepRepeats: false }), [["ann:3", "ab", "ced"], [
      "ann:6",
      "abced",
      "f",
    ], [
      "ann:7",
      "abcedf",
      "g",
    ]]);
  }
  await refused(load(LOG, { basket: "time" }), /--basket time needs a column of times/);
  await refused(load(rows, { basket: "ordr" }), /--basket names "ordr".*Did you mean "order"/);
});

Deno.test("no split cuts a basket, and no sequence holds a basket that is held out", async () => {
  const times = fc.uniqueArray(fc.integer({ min: 1, max: 500 }), { minLength: 60, maxLength: 60 });
  const property = fc.asyncProperty(times, fc.constantFrom("time", "last"), async (times, split) => {
    const orderOf = (item) => item % 20;
    const rows = times.map((time, item) => [orderOf(item) % 2, item, time, orderOf(item)]);
    const data = await load([["user", "item", "ts", "order"], ...rows], {
      item: "item",
      basket: "order",
      split,
      sizes: [9, 9, 9],
    });
    const seen = data.sequences.flatMap(({ items }) => items);
    for (const example of [...data.train, ...data.validation, ...data.test]) {
      const basket = [...example.relevant.keys()].map(Number).sort((a, b) => a - b);
      assert.deepEqual(basket, range(3).map((at) => orderOf(basket[0]) + 20 * at));
      assert.equal(example.history.length % 3, 0);
      assert.equal(example.candidates.filter(({ id }) => example.relevant.has(id)).length, 3);
      for (const item of basket) assert.equal(seen.includes(String(item)), data.train.includes(example));
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 8 });
});
