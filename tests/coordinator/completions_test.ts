import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { range } from "../../base/lists.ts";
import { Journal } from "../../coordinator/report/journal.ts";
import { StepLog } from "../../coordinator/storage/step_log.ts";
import { exampleOf } from "../support/examples.ts";
import { scratch } from "../support/scratch.ts";

Deno.test("a long run samples 200 steps' groups, each once though it goes back to a checkpoint", async () => {
  using folder = scratch();
  const start = { stage: "rl", step: 0 };
  using completions = (await StepLog.open(folder.path("completions.jsonl"), start)).log;
  const journal = new Journal({ completions }, start, []);
  const example = exampleOf(["P1"], [], { query: "Who?", shuffled: { ids: new Map([["P1", "P7"]]) } });
  const groups = [{ example, completions: [{ text: "<SLATE>P1" }] }];
  const score = { case: 3, slate: { reward: -1, advantage: 0 }, rank: { reward: -1, advantage: 0 } };
  for (const done of [...range(600), ...range(1000).slice(500)]) {
    journal.sample(
      { batch: { stage: "rl", step: done + 1 }, groups, scores: [{ completions: [score] }] },
      1000,
    );
  }
  assert.deepEqual(
    readFileSync(folder.path("completions.jsonl"), "utf8").trim().split("\n").map((line) => JSON.parse(line)),
    range(200).map((index) => ({
      stage: "rl",
      step: 5 * index + 1,
      example: "u1",
      query: "Who?",
      ids: { P1: "P7" },
      completions: [{ text: "<SLATE>P1", ...score }],
    })),
  );
});
