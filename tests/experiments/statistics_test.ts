import { parse } from "csv-parse/sync";
import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Bootstrap } from "../../experiments/bootstrap.ts";
import { findLead, leadText } from "../../experiments/conclusion.ts";
import { tabulate, unitIn, unitsOf } from "../../experiments/results.ts";
import { resultsToCsv, resultsToMarkdown, resultsToText } from "../../experiments/tables.ts";
import { exampleOf } from "../support/examples.ts";

const coin = Float64Array.from(range(900), (index) => index % 2);

Deno.test("an interval matches the binomial's", () => {
  const { mean, low, high } = new Bootstrap(1, range(900)).estimate([coin]);
  const halfWidth = 1.96 * Math.sqrt(0.25 / 900);
  assert.equal(mean, 0.5);
  assert.ok(Math.abs(0.5 - low - halfWidth) < 0.004 && Math.abs(high - 0.5 - halfWidth) < 0.004);
});

Deno.test("pairing finds a steady gain far smaller than either method's spread", () => {
  const { low, high } = new Bootstrap(1, range(900)).difference([coin.map((value) => value + 0.001)], [coin]);
  assert.ok(Math.abs(low - 0.001) < 1e-9 && Math.abs(high - 0.001) < 1e-9);
});

Deno.test("a gain on one seed of three is not mistaken for a sure one", () => {
  const { mean, low } = new Bootstrap(3, range(900)).difference([
    coin.map((value) => value + 0.3),
    coin,
    coin,
  ], [coin, coin, coin]);
  assert.ok(Math.abs(mean - 0.1) < 1e-9);
  assert.equal(low, 0);
});

Deno.test("drawing whole users counts a user's like examples once", () => {
  const examples = range(900).map((index) => exampleOf([], [], { id: `a:${index % 100}:${index}` }));
  const { low, high } = new Bootstrap(1, unitsOf(examples, "users")).estimate([coin]);
  assert.ok(Math.abs((high - low) / 2 - 1.96 * Math.sqrt(0.25 / 100)) < 0.012);
  assert.throws(() => unitsOf([exampleOf([], [])], "users"), /USER:NUMBER, not "u1"/);
});

Deno.test("users are drawn by default, if every id names one and there are several", () => {
  const unit = (...ids: string[]) => unitIn(ids.map((id) => exampleOf([], [], { id })));
  assert.deepEqual([unit("a:1", "a:2", "b:1"), unit("a:1", "b"), unit("test:1", "test:2")], [
    "users",
    "examples",
    "examples",
  ]);
});

Deno.test("a row says for which seeds validation kept the warm start", () => {
  const trials = (...kept: boolean[]) =>
    kept.map((keptWarmStart) => ({ predictions: [{ ranking: ["A"] }], run: "run", keptWarmStart }));
  const methods = [
    { method: "grpo", trials: trials(true, true) },
    { method: "f-grpo", trials: trials(false, true) },
    { method: "other", trials: trials(false, false) },
  ];
  const table = {
    ...results("other"),
    rows: tabulate(methods, [exampleOf(["A"], ["A"])], "f-grpo", [0], [7, 8]),
  };
  assert.match(
    resultsToText(table),
    /^grpo \(kept the warm start\) .*\nf-grpo \(kept the warm start for seed 8\) .*\nother +100/m,
  );
  assert.equal(
    parse<Record<string, string>>(resultsToCsv(table), { columns: true })[0].kept_warm_start,
    "7 8",
  );
});

Deno.test("an unanswerable question counts in slate F1, and takes recall from no other example", () => {
  const answerable = exampleOf(["A", "B"], ["A"], { task: "evidence" });
  const examples = [
    { ...answerable, relevant: new Map(), unanswerable: true as const },
    answerable,
    answerable,
  ];
  const metricsOf = (...predictions) =>
    tabulate([{ method: "m", trials: [{ predictions }] }], examples, "m", range(3))[0].metrics;
  const saying = (...names: string[]) => ({ ranking: names, slate: names });
  const { "recall@1": recall, slate_f1, slate_rejection } = metricsOf(saying(), saying("A"), saying("B"));
  assert.deepEqual([recall.mean, recall.low, recall.high, recall.seeds], [0.5, 0, 1, [0.5]]);
  assert.deepEqual([slate_f1.mean, slate_rejection.mean, slate_rejection.low], [2 / 3, 1, 1]);
  assert.ok(!("slate_f1" in metricsOf(saying(), saying("A"), { ranking: ["B"] })));
});

function results(name: string) {
  const examples = range(4).map(() => exampleOf(["A", "B"], ["A"]));
  const saying = (firsts: string) => ({
    predictions: [...firsts].map((first) => ({ ranking: [first], slate: ["A", "B"] })),
  });
  const methods = [
    { method: name, trials: [saying("ABBB"), saying("AABB")] },
    { method: "f-grpo", trials: [saying("AAAA"), saying("AAAA")] },
    { method: "f-grpo", setting: "train.lambda=2", trials: [saying("BBBB"), saying("BBBB")] },
  ];
  const rows = tabulate(methods, examples, "f-grpo", range(4));
  return {
    version: 1,
    generated: false,
    examples: 4,
    seeds: [7, 8],
    resample: "examples" as const,
    reference: "f-grpo",
    rows,
  };
}

Deno.test("every format shows the same figures", () => {
  const table = results("other");
  assert.match(resultsToText(table), /^other +37\.5 /m);
  assert.match(resultsToText(table), /^other +−62\.5 \[−100\.0, /m);
  assert.match(
    resultsToMarkdown(table),
    /^\| train\.lambda=2 +\| +0\.0 \|.*−100\.0 \[−100\.0, −100\.0\] \|$/m,
  );
  const [first] = parse<Record<string, string>>(resultsToCsv(table), { columns: true });
  assert.deepEqual(
    [first.method, first.metric, first.mean, first.difference, first.seed_7, first.seed_8],
    ["other", "recall@1", "0.375", "-0.625", "0.25", "0.5"],
  );
});

Deno.test("a method's name stays text in a spreadsheet, a page and a terminal", () => {
  const table = results('=SUM("a",1)|<b>[x](y)\x1b[2J');
  assert.equal(parse(resultsToCsv(table))[1][0], `'=SUM("a",1)|<b>[x](y)\\u001b[2J`);
  assert.ok(resultsToMarkdown(table).includes("\\|\\<b\\>[x\\](y)"));
  assert.ok(!resultsToText(table).includes("\x1b"));
});

Deno.test("the lead is over the runner-up, whatever the reference, and is told from noise", () => {
  const examples = range(40).map(() => exampleOf(["A", "B"], ["A"]));
  const rightOn = (method, count) => ({
    method,
    trials: [{ predictions: examples.map((_, at) => ({ ranking: [at < count ? "A" : "B"] })) }],
  });
  const conclude = (count) => {
    const methods = [rightOn("best", 30), rightOn("worst", 0), rightOn("next", count)];
    const rows = tabulate(methods, examples, "worst", range(40));
    return leadText(findLead(rows, methods, { examples, units: range(40) }, "slate_reward"));
  };
  assert.match(conclude(10), /^best leads on NDCG@5, 50.0 points ahead of next. That is beyond noise/);
  assert.match(conclude(29), /2.5 points ahead of next. That is within noise: the 95% interval is 0.0 to/);
  assert.equal(conclude(30), "best and next are level on NDCG@5.");
});
