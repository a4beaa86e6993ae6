import * as fc from "fast-check";
import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { parseConfig } from "../../policy/config.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { repair } from "../../ranking/repair.ts";
import { narrowPool, warmStartTarget } from "../../ranking/targets.ts";
import { exampleOf } from "../support/examples.ts";

const POOL = [..."ABCDEFGHIJKLMNOPQRST"];
const example = exampleOf(POOL, { C: 1, Q: 3 });
const config = parseConfig({});
const { reward } = config;
const repaired = (text: string, settings = reward) =>
  repair(parseCompletion(text, example, "two-block").answer, example, { ...config, reward: settings });

Deno.test("a warm-start target hides the relevant items anywhere in the slate and ranks them first", () => {
  const targets = range(200).map((seed) => warmStartTarget(example, config, new Random(seed)));
  for (const { slate, rank } of targets) {
    assert.deepEqual([new Set(slate).size, new Set(rank).size, rank.slice(0, 2)], [10, 5, ["Q", "C"]]);
    assert.ok(rank.every((id) => slate.includes(id)));
  }
  assert.equal(new Set(targets.map(({ slate }) => slate.indexOf("Q"))).size, 10);
  assert.equal(new Set(targets.flatMap(({ slate }) => slate)).size, 20);
});

Deno.test("a narrowed pool follows the slate, without repeats or unknown names", () => {
  const { candidates, relevant } = narrowPool(example, ["Q", "?", "A", "Q"]);
  assert.deepEqual([candidates.map(({ id }) => id), [...relevant]], [["Q", "A"], [["Q", 3]]]);
});

Deno.test("repair leaves a valid answer alone, and says when it did not", () => {
  const cases = [
    ["<SLATE>a, B</SLATE><RANK>B</RANK>", "AB", "B", false],
    ["<SLATE>A, A, ?</SLATE><RANK>B, A</RANK>", "AB", "BA", true],
    ["<SLATE>C, D</SLATE>", "CD", "CD", true],
    ["", "ABCDE", "ABCDE", true],
  ] as const;
  for (const [text, slate, ranking, changed] of cases) {
    assert.deepEqual(repaired(text), { slate: [...slate], ranking: [...ranking], repaired: changed });
  }
});

Deno.test("any answer is repaired into one that needs no more repair", async () => {
  const names = fc.array(fc.constantFrom(...POOL, "?"), { maxLength: 25, size: "max" });
  const cap = fc.integer({ min: 1, max: 12 });
  await fc.assert(
    fc.property(names, names, cap, cap, (written, ranked, slate_cap, rank_cap) => {
      const settings = { ...reward, slate_cap, rank_cap };
      const { slate, ranking } = repaired(`<SLATE>${written}</SLATE><RANK>${ranked}</RANK>`, settings);
      assert.ok(ranking.length > 0 && ranking.length <= rank_cap && slate.length <= slate_cap);
      assert.ok(ranking.every((id) => slate.includes(id)) && slate.every((id) => POOL.includes(id)));
      const again = repaired(`<SLATE>${slate}</SLATE><RANK>${ranking}</RANK>`, settings);
      assert.deepEqual(again, { slate, ranking, repaired: false });
    }),
    { seed: 1, numRuns: 300 },
  );
});
