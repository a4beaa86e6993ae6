import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { evaluateOnTest } from "../../coordinator/report/evaluation.ts";
import { runPaths } from "../../coordinator/storage/run_folder.ts";
import { initialState } from "../../coordinator/storage/state.ts";
import { bareCandidate } from "../../data/candidates.ts";
import { recommendation } from "../../data/examples.ts";
import { parseConfig } from "../../policy/config.ts";
import { scratch } from "../support/scratch.ts";

Deno.test("a large test split is encoded and measured a batch at a time", async () => {
  using folder = scratch();
  // Every pool is a, b. The answer is a for the first 1,000 users, and b for the rest.
  const test = range(5000).map((user) => recommendation(`${user}`, [], [], [user < 1000 ? "a" : "b"]));
  const sizes = [];
  const encode = (batch) => {
    sizes.push(batch.length);
    return batch.map((example) => ({ ...example, candidates: ["a", "b"].map(bareCandidate) }));
  };
  const order = (examples) => examples.map(({ candidates }) => ({ ranking: candidates.map(({ id }) => id) }));
  const data = {
    validation: encode(test.slice(0, 1)),
    test,
    encode,
    catalogue: 2,
    isRare: ({ id }) => Number(id) % 2500 === 0,
    rows: [{ name: "input-order", order }],
  };
  const reward = (_, answers) =>
    answers.map((answer) => ({ ...answer, rewards: { slate: 0, rank: 0, total: 0 } }));
  const run = {
    plan: { config: parseConfig({}), counting: [], data: {}, kind: {}, spec: {} },
    paths: runPaths(folder.dir),
    progress: { state: initialState(), chosen: {} },
    learner: { saveModel() {} },
    rewards: { reward, heuristics: [], notes: [], calls() {} },
  };
  const reached = [];
  const report = await evaluateOnTest(run, data, { reach: (_, done, total) => reached.push(done / total) });

  assert.deepEqual([sizes.slice(1), reached], [[2048, 2048, 904], [0, 1 / 3, 2 / 3, 1]]);
  assert.equal(report.test["input-order"]["recall@1"], 0.2);
  assert.deepEqual([report.rare.examples, report.rare.test["input-order"]["recall@1"]], [2, 0.5]);
  assert.match(report.data.notes[0], /5000 of the test's hold a relevant item/);
  const lines = Deno.readTextFileSync(folder.path("predictions/input-order.jsonl")).trim().split("\n");
  assert.deepEqual(lines.map((line) => JSON.parse(line).id), test.map(({ id }) => id));
});
