import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { exampleToJson } from "../../data/examples.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { qrels, trecId } from "../../experiments/trec.ts";
import { pythonWith } from "../../scripts/python.ts";
import { exampleOf } from "../support/examples.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

Deno.test("metrics match ranx to 1e-9 on random runs, through our qrels and our reading of a run", async () => {
  const python = await pythonWith(new URL("../../scripts/requirements/ranx.txt", import.meta.url));
  for (const topGrade of [1, 4]) {
    const random = new Random("ranx", topGrade);
    const pool = range(20).map((index) => `Item, no. ${index}`);
    const examples = range(500).map((index) => {
      const graded = random.sample(pool, 1 + random.below(8)).map((id) => [id, 1 + random.below(topGrade)]);
      return exampleOf(pool, Object.fromEntries(graded), { id: `user ${index}` });
    });
    const rows = examples.flatMap(({ id }) =>
      random.sample([...pool, "unknown"], 1 + random.below(12))
        .map((item) => `${trecId(id)} Q0 ${trecId(item)} 0 ${random.normal()} random\n`)
    );
    using folder = scratch();
    const run = folder.write(random.shuffled(rows).join(""), "run.trec");
    const judged = folder.write([...qrels(examples)].join(""), "test.qrels");
    // Compiling ranx's kernels takes far longer than interpreting them. A library that it imports writes to its home.
    const env = { NUMBA_DISABLE_JIT: "1", IR_DATASETS_HOME: folder.dir };
    const expected = JSON.parse(
      await python.run([new URL("ranx_metrics.py", import.meta.url), judged, run], { env }),
    );
    const actual = await evaluateFile(folder.write(jsonLines(examples.map(exampleToJson)), "test.jsonl"), {
      predictions: run,
    });
    assert.deepEqual(Object.keys(actual), Object.keys(expected));
    for (const name in expected) assert.ok(Math.abs(actual[name] - expected[name]) < 1e-9, name);
  }
});
