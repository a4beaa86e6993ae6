import assert from "node:assert/strict";
import * as fc from "fast-check";
import { range } from "../../base/lists.ts";
import { renderPage } from "../../monitoring/page.ts";
import { choiceNotes } from "../../monitoring/run_text.ts";
import { formatFixed, formatValue } from "../../monitoring/view/format.ts";
import { groupOf } from "../../monitoring/view/group.ts";
import { parseConfig } from "../../policy/config.ts";
import type { Example } from "../../ranking/example.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { scoreGroup } from "../../ranking/score.ts";
import { exampleOf } from "../support/examples.ts";
import { contentOf, get, metricsOf, monitored, REPORT, rlStep, viewIn } from "./fake_run.ts";

function sample(example: Example, texts: string[], step = 1) {
  const written = texts.map((text) => ({ text, answer: parseCompletion(text, example, "two-block").answer }));
  const { completions } = scoreGroup({ example, completions: written }, parseConfig({}));
  return { step, example, completions: written.map((one, index) => ({ ...one, ...completions[index] })) };
}

const EXAMPLE = exampleOf(["A", "B", "C"], ["A"]);
const [RIGHT, WRONG] = ["<SLATE>A, B</SLATE><RANK>A</RANK>", "<SLATE>B, Z</SLATE><RANK>A</RANK>"];

Deno.test("charts hold what the run reported, and the headline is set against the strongest baseline", async () => {
  await using run = await monitored();
  for (const step of [1, 2]) run.monitor.step(rlStep(step));
  run.monitor.validation({ stage: "rl", step: 2, metrics: metricsOf(0.5) });
  const view = await run.view();
  const lines = (title: string) =>
    contentOf(view, title, "chart").lines.map(({ label, values }) => [label, ...values]);
  assert.deepEqual(lines("Reward"), [["Slate", 0.125, 0.25], ["Rank", -0.0625, -0.125]]);
  assert.deepEqual(lines("Validation"), [["f-grpo", 0.5]]);
  assert.deepEqual(lines("Misses"), [["Slate miss", 0], ["Rank drop", 1]]);
  assert.deepEqual(lines("Throughput"), [["Examples a second", 32, 32]]);
  assert.deepEqual(lines("Waiting"), [["Learner", 0.25, 0.25], ["Rollout actors", 0.375, 0.375]]);
  assert.deepEqual(contentOf(view, "Validation", "chart").levels, [
    { label: "popularity", value: 0.625 },
    { label: "random", value: 0.125 },
  ]);
  assert.equal(contentOf(view, "figures", "tiles").tiles[0].detail, "−12.5 against popularity");
  await run.monitor.finish(REPORT);
  assert.equal(contentOf(await run.view(), "figures", "tiles").tiles[0].detail, "−25.0 against popularity");
});

Deno.test("baselines show before RL, and the metric that chooses the weights leads, against the strongest", async () => {
  await using run = await monitored({ config: { validation: { metric: "slate_reward" } } });
  run.monitor.baselines({ blend: { ...metricsOf(0.75), slate_reward: 0.5 } });
  const { bars } = contentOf(await run.view(), "Baselines", "bars");
  assert.deepEqual(bars.map(({ label }) => label), ["blend", "popularity", "random"]);

  run.monitor.step(rlStep(1));
  run.monitor.validation({ stage: "rl", step: 1, metrics: { ...metricsOf(0.5), slate_reward: 0.75 } });
  const view = await run.view();
  const { name, levels } = contentOf(view, "Validation", "chart");
  assert.deepEqual([name, levels], ["Slate reward", [{ label: "blend", value: 0.5 }]]);
  assert.deepEqual(contentOf(view, "figures", "tiles").tiles[0], {
    label: "Latest validation: Slate reward",
    value: "0.75",
    detail: "+0.250 against blend",
  });
});

Deno.test("a report says that validation kept the warm start, and shows no actor alive", async () => {
  await using run = await monitored();
  await run.monitor.finish({ ...REPORT, chosen: { "warm-start": 5, rl: 0 } });
  const view = viewIn(await Deno.readTextFile(`${run.dir}/report.html`));
  assert.match(view.conclusion, /f-grpo row is .* the warm start's weights\.$/);
  assert.equal(contentOf(view, "Methods", "bars").bars.at(-1).label, "f-grpo (kept the warm start)");
  assert.equal(contentOf(view, "All metrics", "table").rows.at(-1)[0], "f-grpo (kept the warm start)");
  assert.equal(contentOf(view, "Actors", "table").rows[0][1], "ended");

  assert.deepEqual(choiceNotes({ ...REPORT, model: "first-stage" }), [
    "No RL step did better on validation, so the f-grpo row is the model that RL started from.",
    "The first stage's own order won on validation, so it is the run's model.",
  ]);

  await using improved = await monitored();
  await improved.monitor.finish({ ...REPORT, chosen: { "warm-start": 5, rl: 8 } });
  assert.doesNotMatch(JSON.stringify(await improved.view()), /warm start/);
});

Deno.test("a resumed run's charts equal an unbroken run's, even with a loss that was not finite", async () => {
  const records = range(1000).map((index) => rlStep(index + 1, index === 7 ? { loss: NaN } : {}));
  const validations = [{ stage: "rl" as const, step: 0, metrics: metricsOf(0.5) }];
  await using unbroken = await monitored();
  await using resumed = await monitored({
    start: { history: JSON.parse(JSON.stringify(records.slice(0, 501))), validations },
  });
  unbroken.monitor.validation(validations[0]);
  for (const record of records) unbroken.monitor.step(record);
  for (const record of records.slice(501)) resumed.monitor.step(record);
  assert.deepEqual((await resumed.view()).sections, (await unbroken.view()).sections);
});

Deno.test("a hundred times the steps, validations and notices make the page no larger", async () => {
  await using run = await monitored({ config: { monitoring: { tensorboard: false } } });
  const sizes: number[] = [];
  const metrics = metricsOf(0.5);
  for (let step = 1; step <= 40_000; step++) {
    run.monitor.step(rlStep(step));
    run.monitor.validation({ stage: "rl", step, metrics });
    run.monitor.notice(`notice ${step}`);
    if (step === 400 || step === 40_000) sizes.push((await get(run.url)).body.length);
  }
  assert.ok(sizes[1] < 1.1 * sizes[0], String(sizes));
  assert.equal(contentOf(await run.view(), "Notices", "table").rows[0][1], "notice 40000");
});

Deno.test("a run without RL does not compute the baselines, and shows no empty card", async () => {
  await using run = await monitored({
    start: { steps: { pretrain: 8, rl: 0 }, baselines: () => assert.fail("computed") },
  });
  run.monitor.step(rlStep(1, { stage: "pretrain" }));
  assert.deepEqual((await run.view()).sections.map(({ title }) => title), [
    "",
    "Supervised stages",
    "Speed: Pretraining",
    "Cluster",
  ]);
});

Deno.test("a group marks relevant and stray items, both advantages, and the text of a broken completion", async () => {
  const { completions, phases } = groupOf(
    await sample(EXAMPLE, [RIGHT, WRONG, "no\u001b[2J tags", RIGHT]),
    parseConfig({}),
  );
  assert.deepEqual(phases.map(({ mean }) => mean), [(1 + 0 - 1 + 1) / 4, (1 - 1 - 1 + 1) / 4]);
  assert.match(
    phases.map(({ measure }) => measure).join(),
    /share of the relevant items.*,NDCG@5 of the ranking/,
  );
  const [relevant, stray] = [{ text: "A", mark: "relevant" }, (text: string) => ({ text, mark: "stray" })];
  assert.deepEqual(completions[0].blocks, [
    { items: [relevant, { text: "B" }], reward: 1, advantage: 0.75 },
    { items: [relevant], reward: 1, advantage: 1 },
  ]);
  assert.deepEqual(completions[1].blocks, [
    { items: [{ text: "B" }, stray("Z")], reward: 0, advantage: -0.25 },
    { items: [stray("A")], reward: -1, advantage: -1 },
  ]);
  assert.deepEqual(completions.map(({ text }) => text), [
    undefined,
    undefined,
    "no\\u001b[2J tags",
    undefined,
  ]);
  assert.deepEqual(completions[2].blocks.map(({ items }) => items), [undefined, undefined]);
});

Deno.test("a huge group is cut short, and says so", async () => {
  const pool = range(500).map((index) => `${index} ${"x".repeat(200)}`);
  const example = exampleOf(pool, pool, { task: "evidence", query: "?".repeat(1e6) });
  const group = groupOf(
    await sample(example, Array(20).fill(`<SLATE>${pool.join(", ")}</SLATE>`)),
    parseConfig({}),
  );
  assert.match(group.caption, /16 of 20 completions/);
  assert.equal(group.completions[0].blocks[0].items?.at(-1)?.text, "and 476 more");
  assert.ok(JSON.stringify(group).length < 60_000);
});

Deno.test("a flat group replaces a telling one only when that has grown old", async () => {
  await using run = await monitored();
  run.monitor.step(rlStep(1));
  const shownAfter = async (texts: string[], step: number) => {
    run.monitor.group(await sample(EXAMPLE, texts, step));
    return contentOf(await run.view(), "A sampled group", "group").caption.split(",")[0];
  };
  assert.equal(await shownAfter([RIGHT, WRONG], 1), "Step 1");
  assert.equal(await shownAfter([RIGHT, RIGHT], 2), "Step 1");
  assert.equal(await shownAfter([RIGHT, RIGHT], 30), "Step 30");
});

Deno.test("no text can leave the element that carries the view", () => {
  const pieces = fc.constantFrom(
    "</script>",
    "</SCRIPT ",
    "<!--",
    "<script>",
    "\u2028",
    "\\",
    '"',
    "$&",
    "\0",
    "\ud800",
    "é",
  );
  const count = (html: string) => html.split("<").length;
  fc.assert(
    fc.property(fc.string({ unit: pieces }), (title) => {
      const view = { title, facts: [title], state: "finished" as const, sections: [] };
      const html = renderPage(view).toWellFormed();
      assert.deepEqual(viewIn(html), view);
      assert.equal(count(html), count(renderPage(undefined)));
    }),
    { seed: 1 },
  );
});

Deno.test("numbers keep their whole part, and zero has no sign", () => {
  assert.deepEqual([1234567, 0.12345, -2.5, 3e-6].map((value) => formatValue(value)), [
    "1,234,567",
    "0.123",
    "−2.5",
    "3.0e-6",
  ]);
  assert.deepEqual([0.0612, 2].map((value) => formatValue(value, "seconds")), ["61.2 ms", "2 s"]);
  assert.deepEqual([0.5, -0.001, -0.5].map((value) => formatFixed(value, 2, "+")), [
    "+0.50",
    "0.00",
    "−0.50",
  ]);
});
