import assert from "node:assert/strict";
import { type ComparedRow, writeComparisonPage } from "../../monitoring/comparison.ts";
import { jsonLines, scratch } from "../support/scratch.ts";
import { contentOf, metricsOf, REPORT, rlStep, viewIn } from "./fake_run.ts";

Deno.test("a comparison overlays each row's mean of seeds, and outlives a run's lost logs", async () => {
  using folder = scratch();
  const run = (name: string, rewards: number[], ndcg: number) => {
    const steps = rewards.map((slate_reward, index) => rlStep(index + 1, { slate_reward }));
    folder.write(jsonLines([rlStep(9, { stage: "warm-start" }), ...steps]), `${name}/metrics.jsonl`);
    const validations = [{ stage: "warm-start", step: 9, metrics: { loss: 1 } }, {
      stage: "rl",
      step: 0,
      metrics: metricsOf(ndcg),
    }];
    folder.write(JSON.stringify({ ...REPORT, validations }), `${name}/report.json`);
    return folder.path(name);
  };
  const metrics = { "ndcg@5": { mean: 0.5, low: 0.25, high: 0.75 } };
  const rows: ComparedRow[] = [
    { label: "bm25", metrics, runs: [] },
    { label: "grpo", metrics, runs: [run("a", [0.1], 0.3)] },
    { label: "lost", metrics, runs: [folder.path("gone")] },
    { label: "f-grpo", metrics, runs: [run("b", [0, 0.5], 0.2), run("c", [1, 1], 0.6)] },
  ];
  const tables = [{ title: "Quality", cells: [["Method", "NDCG@5"], ["bm25", "50.0"]] }, {
    title: "Paired",
    isPaired: true,
    cells: [["Method"], ["bm25"]],
  }];
  await writeComparisonPage(folder.path("report.html"), {
    caption: "Two seeds",
    conclusion: "Level.",
    tables,
    rows,
  });

  const view = viewIn(await Deno.readTextFile(folder.path("report.html")));
  const lines = (title: string) =>
    contentOf(view, title, "chart").lines.map(({ label, color, values }) => [label, color, values]);
  assert.deepEqual(lines("Slate reward"), [["grpo", 0, [0.1, null]], ["f-grpo", 1, [0.5, 0.75]]]);
  assert.deepEqual(lines("Validation"), [["grpo", 0, [0.3]], ["f-grpo", 1, [0.4]]]);
  assert.deepEqual(contentOf(view, "Methods", "bars").bars[3], {
    label: "f-grpo",
    value: 0.5,
    interval: [0.25, 0.75],
    color: 1,
  });
  assert.deepEqual(contentOf(view, "Quality", "table").rows, [["bm25", "50.0"]]);
  assert.deepEqual([view.conclusion, view.sections[0].cards[0].title], ["Level.", "Paired"]);
  assert.match(view.facts[1], /logs of lost could not be read/);
});
