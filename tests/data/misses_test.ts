import assert from "node:assert/strict";
import { Random } from "../../base/random.ts";
import { loadDataset } from "../../data/dataset.ts";
import { readExamples } from "../../data/examples.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { qrels } from "../../experiments/trec.ts";
import { rewards } from "../../ranking/rewards.ts";
import { warmStartTarget } from "../../ranking/targets.ts";
import { exampleOf } from "../support/examples.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

const candidates = [{ id: "item1", title: "First" }, { id: "item2" }];
const EXAMPLES = [["item11"], ["item1"], ["item1", "far"]].map((relevant, id) => ({
  id,
  query: "Q",
  candidates,
  relevant,
}));

Deno.test("only training drops the examples whose pools hold nothing relevant, and all are counted", async () => {
  using files = scratch();
  for (const split of ["train", "validation", "test"]) files.write(jsonLines(EXAMPLES), `${split}.jsonl`);
  const { train, validation, test, notes } = await loadDataset({ dir: files.dir, max_validation: 1 });
  assert.deepEqual([train.map(({ id }) => id), validation.length, test.length], [["1", "2"], 1, 3]);
  assert.match(
    notes.join("\n"),
    /^Training skips 1 of 3 .*\nIn 1 of 1 validation .*\nIn 2 of 3 test .*"item11"/,
  );
  await refused(loadDataset({ dir: files.dir, max_train: 1 }), /No example within data.max_train/);
});

Deno.test("a relevant item outside the pool is a miss in evaluation, even if the answer names it", async () => {
  using files = scratch();
  const predictions = files.write(
    jsonLines(EXAMPLES.map(({ id }) => ({ id, ranking: ["item1", "far", "item11"] }))),
  );
  const warnings: string[] = [];
  const metrics = await evaluateFile(files.write(jsonLines(EXAMPLES)), { predictions }, {
    warn: (text) => warnings.push(text),
  });
  assert.equal(metrics["recall@3"], (0 + 1 + 0.5) / 3);
  assert.ok(Math.abs(metrics["ndcg@3"] - (0 + 1 + 1 / (1 + 1 / Math.log2(3))) / 3) < 1e-12);
  assert.match(warnings.join("\n"), /^In 2 of 3 examples, the pool lacks/m);
});

Deno.test("labels that plainly are mistakes are still refused", async () => {
  using files = scratch();
  await refused(
    readExamples(files.write(jsonLines([EXAMPLES[0]]))),
    /line 1: .*Did you mean "item1"\? No example/,
  );
  const titled = jsonLines([EXAMPLES[1], { ...EXAMPLES[0], relevant: ["First"] }]);
  await refused(readExamples(files.write(titled)), /line 2: .*Name it by its id, "item1"/);
});

Deno.test("targets keep to the pool, the slate's reward and qrels count the miss, and the rank's reward does not", () => {
  const example = exampleOf(["a", "b"], { a: 1, far: 2 }, { task: "evidence" });
  const settings = {
    slate: "f1",
    slate_cap: 5,
    rank_cap: 5,
    ndcg_cutoff: 5,
    over_cap_penalty: 0.5,
    repeat_penalty: 0,
  };
  assert.deepEqual(
    warmStartTarget(example, { reward: settings, limits: { total: {}, each: {} } }, new Random(1)).rank,
    ["a", "b"],
  );
  const picked = [{ name: "a", inPool: true }];
  assert.deepEqual(rewards({ slate: picked, rank: picked }, example, settings, "two-block"), {
    slate: 2 / 3,
    rank: 1,
  });
  const guessed = [{ name: "far", inPool: false }];
  assert.deepEqual(rewards({ slate: guessed, rank: guessed }, example, settings, "two-block"), {
    slate: 0,
    rank: 0,
  });
  assert.deepEqual([...qrels([example])], ["u1 0 a 1\nu1 0 b 0\nu1 0 far 2\n"]);
});
