import assert from "node:assert/strict";
import * as fc from "fast-check";
import { InputError } from "../../../base/errors.ts";
import { range } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { holdOut } from "../../../policy/pointer/recommender/hold_out.ts";
import { planScorer } from "../../../policy/pointer/recommender/plan.ts";
import { sequencesOf } from "../../../policy/pointer/recommender/sequences.ts";
import { cutWindows, WindowBatches } from "../../../policy/pointer/recommender/windows.ts";
import { example } from "./shop.ts";

/** Users whose items are all their own, so that an item stands for one event. */
const usersOf = (lengths) =>
  lengths.map((length, user) => ({ user: `u${user}`, items: range(length).map((at) => `${user}.${at}`) }));

const examplesOf = (users, idOf = (user, at) => `${user}:${at + 1}`) =>
  users.flatMap(({ user, items }) =>
    items.slice(1).map((item, i) => example(idOf(user, i + 1), items.slice(0, i + 1).slice(-5), item))
  );

const texts = (sequences) => sequences.map(({ items }) => items.join()).sort();
const lengths = fc.array(fc.integer({ min: 2, max: 20 }), { minLength: 1, maxLength: 8 });

Deno.test("shuffled windows give back their sequences, whatever their ids", () => {
  let serial = 0;
  const schemes = [undefined, () => `row-${serial++}`, () => `train:${serial++ % 1e6}`];
  fc.assert(
    fc.property(lengths, fc.constantFrom(...schemes), (lengths, idOf) => {
      const users = usersOf(lengths);
      serial = 0;
      const train = new Random(1).shuffled(examplesOf(users, idOf));
      assert.deepEqual(texts(sequencesOf(train)), texts(users));
    }),
    { seed: 1 },
  );
});

Deno.test("ids place windows that share one item or none", () => {
  const train = [example("a:2", ["p"], "q"), example("a:3", ["q"], "r"), example("a:9", ["x"], "y")];
  assert.deepEqual(sequencesOf(train).map(({ user, items }) => [user, items.join("")]), [
    ["a", "pqr"],
    ["a", "xy"],
  ]);
});

Deno.test("short chance overlaps stay apart, and windows in a circle lose nothing", () => {
  const of = (...windows) =>
    texts(sequencesOf(windows.map((text, i) => example(`${i}`, [...text.slice(0, -1)], text.at(-1)))));
  assert.deepEqual(of("abcd", "cdef", "ab", "ab").length, 3);
  assert.deepEqual(of("abcd", "abcd"), ["a,b,c,d"]);
  assert.equal(of("abcxyz", "xyzabc")[0].split(",").length, 9);
});

Deno.test("no event of a held-out example is in the sequences that remain", () => {
  fc.assert(
    fc.property(lengths, fc.boolean(), (lengths, isRecovered) => {
      const users = usersOf(lengths);
      const train = examplesOf(users, isRecovered ? (user, at) => `${user}-${at}` : undefined);
      const { examples, sequences } = holdOut(isRecovered ? sequencesOf(train) : users, train);
      const remaining = new Set(sequences.flatMap(({ items }) => items));
      const held = new Set(examples.flatMap(({ history, relevant }) => [...history, ...relevant.keys()]));
      assert.ok(examples.length > 0 && held.isDisjointFrom(remaining));
      assert.equal(held.size + remaining.size, users.flatMap(({ items }) => items).length);
    }),
    { seed: 1 },
  );
});

Deno.test("a quarter is held out, up to 10,000 examples", () => {
  const heldOf = (count) => {
    const users = usersOf(range(count).map(() => 11));
    return holdOut(users, examplesOf(users)).examples.length;
  };
  assert.deepEqual([heldOf(100), heldOf(4400)], [250, 10_000]);
  assert.throws(() => holdOut(usersOf([3]), [example("7", ["a"], "b")]), InputError);
});

Deno.test("every item but the first is the target of one window", () => {
  fc.assert(
    fc.property(fc.nat(40), fc.integer({ min: 1, max: 9 }), fc.nat(), (length, history, offset) => {
      const items = range(length).map(String);
      const windows = cutWindows(items, history, 1 + offset % history);
      assert.deepEqual(windows.flatMap((window) => window.slice(1)), items.slice(1));
      assert.ok(windows.every(({ length }) => length >= 2 && length <= history + 1));
    }),
    { seed: 1 },
  );
});

Deno.test("an epoch's batches hold every target, and a resumed stage gets the same", () => {
  const users = usersOf([30, 2, 17, 9, 1]);
  const batches = new WindowBatches(users, 4, 3, 1);
  const epoch = range(batches.epochSteps).map((step) => batches.at(batches.epochSteps + step));
  assert.deepEqual(
    epoch.flat().flatMap((window) => window.slice(1)).sort(),
    users.flatMap(({ items }) => items.slice(1)).sort(),
  );
  assert.deepEqual(new WindowBatches(users, 4, 3, 1).at(batches.epochSteps + 1), epoch[1]);
});

Deno.test("a stage grows with the log, between bounds", () => {
  const items = range(10).map(String);
  const stepsOf = (count) => {
    const users = range(count).map((user) => ({ user: `${user}`, items }));
    return planScorer("all", users, [], { max_history: 50, batch_size: 2, seed: 1 }).steps;
  };
  assert.deepEqual([0, 10, 40, 800, 30_000].map(stepsOf), [60, 60, 200, 1800, 6000]);
});
