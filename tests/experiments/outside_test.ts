import assert from "node:assert/strict";
import { join } from "node:path";
import { exportPools } from "../../experiments/pools.ts";
import { type PredictionOptions, readPredictions } from "../../experiments/predictions.ts";
import { exampleOf } from "../support/examples.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

const POOL = ["Blur", "Crosby, Stills & Nash", '"Heroes\n東京'];
const examples = [exampleOf(POOL, { Blur: 2 }, { id: "user one" }), exampleOf(POOL, [POOL[1]], { id: "2" })];
const dataset = { train: examples, validation: examples, test: examples };

async function rankings(content: string | object[], options?: PredictionOptions) {
  using folder = scratch();
  return (await readPredictions(
    folder.write(typeof content === "string" ? content : jsonLines(content), "run"),
    examples,
    options,
  )).map(({ ranking }) => ranking);
}

async function exported(name: string) {
  using folder = scratch();
  await exportPools(dataset, folder.dir);
  return (await Deno.readTextFile(join(folder.dir, name))).trimEnd().split("\n");
}

Deno.test("a run over the exported qrels' ids reads back as the pools' ids", async () => {
  const judged = (await exported("test.qrels")).map((line) => line.split(/\s/));
  assert.deepEqual(judged.slice(0, 2), [["user%20one", "0", "Blur", "2"], [
    "user%20one",
    "0",
    "Crosby,%20Stills%20&%20Nash",
    "0",
  ]]);
  const run = judged.map(([query, , item], index) => `${query} Q0 ${item} 0 ${index} mine\r\n`).join("");
  assert.deepEqual(await rankings(run), [POOL.toReversed(), POOL.toReversed()]);
});

Deno.test("a run is ordered by score, then by rank, and a disagreement is pointed out", async () => {
  const warnings: string[] = [];
  const run = ["2 Q0 x 1 -inf t", "2\tQ0\tCrosby, Stills & Nash\t3\t0,5\tt", "2 Q0 blur 2 5e-1 t"].join("\n");
  const [, second] = await rankings(run, { allowMissing: true, warn: (message) => warnings.push(message) });
  assert.deepEqual(second, ["Blur", POOL[1], "x"]);
  assert.match(warnings[0], /rank column disagrees/);
});

Deno.test("rank_llm's requests, reordered as its results are, read back", async () => {
  const requests = (await exported("test.requests.jsonl")).map((line) => JSON.parse(line));
  assert.deepEqual(requests[1].query, { qid: "2", text: "Old Road" });
  assert.deepEqual(requests[1].candidates[0], { docid: "Blur", score: 3, doc: { text: "Blur" } });
  const results = requests.map(({ query, candidates }) => ({ query, candidates: candidates.reverse() }));
  assert.deepEqual(await rankings(JSON.stringify(results, null, 2)), [POOL.toReversed(), POOL.toReversed()]);
});

Deno.test("RecBole's files number the items, and the pools file maps them back", async () => {
  assert.deepEqual(await exported("recbole/recbole.valid.inter"), [
    "user_id:token\titem_id_list:token_seq\titem_id:token",
    "validation-0\t0\t1",
    "validation-1\t0\t2",
  ]);
  assert.deepEqual((await exported("recbole/recbole.item")).slice(3), [
    "2\tCrosby, Stills & Nash",
    "3\t'Heroes 東京",
  ]);
  assert.deepEqual(JSON.parse((await exported("recbole/test.pools.jsonl"))[0]).candidates[2], {
    id: POOL[2],
    token: "3",
  });
});

Deno.test("RecBole trains on every place of a history, and is measured on the answers alone", async () => {
  const long = [exampleOf(["d"], ["d"], { history: ["a", "b", "c"] })];
  using folder = scratch();
  await exportPools({ train: long, validation: long, test: long }, folder.dir, ["recbole"]);
  const rows = (split) =>
    Deno.readTextFileSync(folder.path(`recbole/recbole.${split}.inter`)).trimEnd().split("\n").slice(1);
  assert.deepEqual(rows("train"), ["train-0\t0\t1", "train-0\t0 1\t2", "train-0\t0 1 2\t3"]);
  assert.deepEqual(rows("test"), ["test-0\t0 1 2\t3"]);
});

Deno.test("an export overwrites nothing", async () => {
  using folder = scratch();
  const mine = folder.write("mine", "test.qrels");
  await assert.rejects(exportPools(dataset, folder.dir), {
    name: "InputError",
    message: /test\.qrels exists already/,
  });
  assert.deepEqual([[...Deno.readDirSync(folder.dir)].length, Deno.readTextFileSync(mine)], [1, "mine"]);
});

Deno.test("predictions that cannot be trusted are refused, with the place", async () => {
  const one = { id: 2, ranking: ["Blur"] };
  const refusals: [string | object[], RegExp][] = [
    [[one], /1 of 2 examples have no prediction, such as "user one".*--allow-missing/],
    ["", /2 of 2 examples have no prediction/],
    [[one, one], /line 2: "2" has a prediction already/],
    [[{ id: 2, rankings: [] }], /line 1: "ranking" must be a list of ids.*Is "rankings" meant/],
    [[{ id: 2, ranking: [null] }], /line 1: "ranking" entry 1 must be text or a number/],
    ["2 Q0 Blur 1 1 t\n2 Q0 The Who 2 0 t", /line 2: expected .* TREC run/],
    ["2 0 Blur 1", /line 1: expected .* TREC run/],
  ];
  for (const [content, message] of refusals) {
    await assert.rejects(rankings(content), { name: "InputError", message });
  }
  assert.deepEqual(await rankings([one], { allowMissing: true }), [[], ["Blur"]]);
});

Deno.test("ids that differ only by percent-encoding stay distinct in a TREC file", async () => {
  const twins = [exampleOf(["The Who", "The%20Who"], ["The Who"], { id: "q" })];
  using folder = scratch();
  await exportPools({ train: twins, validation: twins, test: twins }, folder.dir);
  const judged = (await Deno.readTextFile(folder.path("test.qrels"))).trimEnd().split("\n");
  const run = judged.map((line) => line.replace(/^q 0 (\S+) (\d)$/, "q Q0 $1 0 $2 mine\n")).join("");
  assert.deepEqual((await readPredictions(folder.write(run), twins))[0].ranking, ["The Who", "The%20Who"]);
});
