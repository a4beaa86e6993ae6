import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { openBackend } from "../../compute/open.ts";
import { gru4rec } from "../../experiments/gru4rec.ts";
import { bm25 } from "../../ranking/baselines/bm25.ts";
import { COUNTING_RANKERS, countingBaselines } from "../../ranking/baselines/counting.ts";
import { exampleOf } from "../support/examples.ts";

const after = (history: string, answer: string) =>
  exampleOf([..."ABCD"], [answer], { history: [...history] });

Deno.test("popularity counts training answers, not histories", () => {
  const rank = COUNTING_RANKERS.popularity([after("AAA", "C"), after("A", "C"), after("A", "D")]);
  assert.match(rank(after("", "A")).join(""), /^CD(AB|BA)$/);
});

Deno.test("co-occurrence follows the latest item most, and frequency where it knows nothing", () => {
  const rank = COUNTING_RANKERS["co-occurrence"]([
    after("x", "B"),
    after("y", "C"),
    after("z", "D"),
    after("z", "D"),
  ]);
  assert.deepEqual(rank(after("xy", "A")), [..."CBDA"]);
  assert.deepEqual(rank(after("yx", "A")), [..."BCDA"]);
  assert.match(rank(after("?", "A")).join(""), /^D(BC|CB)A$/);
});

Deno.test("BM25 prefers rare words and short passages, in titles or text and any script", () => {
  const passages = [["", "The town"], ["", "the river is long and wide"], ["", "The river"], [
    "Zürich",
    "the lake",
  ]];
  const filler = range(4).map((index) => ["", `the filler${index}`]);
  const candidates = [...passages, ...filler].map(([title, text], index) => ({
    id: `P${index}`,
    title,
    text,
  }));
  const example = exampleOf([], [], { task: "evidence", history: [], query: "River of ZÜRICH?", candidates });
  assert.deepEqual(bm25(example).slice(0, 3), ["P3", "P2", "P1"]);
  assert.deepEqual(Object.keys(countingBaselines({ train: [example], test: [example] }, 1)), [
    "random",
    "input-order",
    "bm25",
  ]);
});

Deno.test("random scores at chance even if the answer always comes first, and depends on its seed", () => {
  const test = range(2000).map((id) => ({ ...after("", "A"), id: String(id) }));
  const [one, two] = [1, 2].map((seed) => countingBaselines({ train: test.slice(0, 1), test }, seed).random);
  assert.ok(Math.abs(one["recall@1"] - 0.25) < 0.03);
  assert.notDeepEqual(one, two);
});

Deno.test("GRU4Rec learns a rule that needs memory, repeats under one seed, and frees its tensors", async () => {
  const random = new Random(1);
  const pool = ["new", ...range(8).map((index) => `answer${index}`)];
  const examples = range(800).map(() => {
    const cue = random.below(8);
    const history = [`cue${cue}`, ...range(1 + random.below(2)).map(() => `noise${random.below(4)}`)];
    return exampleOf(random.shuffled(pool), [`answer${cue}`], { history });
  });
  const test = [...examples.slice(700), exampleOf(["new", "answer1"], ["answer1"], { history: [] })];
  const splits = { train: examples.slice(0, 640), validation: examples.slice(640, 700), test };
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  const rankings = await gru4rec(splits, backend, { seed: 1, maxEpochs: 6 });
  assert.ok(rankings.filter(([first], index) => test[index].relevant.has(first)).length >= 95);
  assert.ok(rankings.every((ranking) => ranking.at(-1) === "new"));
  assert.deepEqual(await gru4rec(splits, backend, { seed: 1, maxEpochs: 6 }), rankings);
  assert.equal(backend.liveTensors, 0);
});
