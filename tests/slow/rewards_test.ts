import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { sum } from "../../base/lists.ts";
import { compare } from "../../experiments/compare.ts";
import { resultsToText } from "../../experiments/tables.ts";
import { isRunning, judge } from "../rewards/support.ts";
import { Background, metricsOf, resultOf, setFlags } from "../support/launcher.ts";
import { tinyEncoder, withCache, writeTwoHopData } from "../support/pointer.ts";
import { until } from "../support/runtime.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

const POINTER = {
  "model.encoder": tinyEncoder(),
  "model.width": 16,
  "model.encoder_tokens": 32,
  "rollout.actors": 1,
  "pretrain.steps": 0,
  "warm_start.steps": 0,
  "train.steps": 2,
  "train.prompts_per_step": 4,
  "validation.metric": "slate_reward",
};

const cluster = (out: string, settings: object, ...flags: string[]) =>
  new Background(["cluster", "--out", out, ...setFlags({ ...POINTER, ...settings }), ...flags]);

const linesOf = (path: string) =>
  readFileSync(path, "utf8").trim().split("\n").map((line) => JSON.parse(line));

/** Wants slates of two passages, and pays the judge at `url` for each. */
const paying = (url: string) =>
  `import json
from urllib.request import ProxyHandler, build_opener
print("the judge is ready")
def slate(*, example, slate, **_):
    build_opener(ProxyHandler({})).open("${url}", json.dumps([example["id"], slate]).encode()).read()
    return {"reward": -abs(len(slate) - 2), "passages": len(slate)}
heuristics = [lambda pool, example: [one["id"] for one in pool[:2]]]
`;

Deno.test("a reward that mostly fails stops the run unreported, and one with a child process lets it end", async () => {
  using folder = scratch();
  using _ = withCache(folder.path("cache"));
  const module = folder.write(
    `import { existsSync } from "node:fs";
    const helper = new Deno.Command("cat", { stdin: "piped", stdout: "piped" }).spawn();
    helper.stdout.pipeTo(new WritableStream());
    Deno.writeTextFileSync(new URL("pid", import.meta.url), String(helper.pid));
    export function slate({ example }) {
      const isLimited = Number(example.id.slice(1)) % 4 > 0;
      if (isLimited && !existsSync(new URL("lifted", import.meta.url))) throw new Error("HTTP 429");
      return Number(!isLimited);
    }
    export const rank = () => 0;`,
    "reward.ts",
  );
  const out = folder.path("run");
  const data = fileURLToPath(new URL("../fixtures/rewards/data", import.meta.url));
  const settings = { "data.dir": data, "reward.module": module, "reward.retries": 2 };
  await using failing = cluster(out, settings);
  const { stderr } = await failing.ends(1);
  assert.match(
    stderr,
    /error: The slate reward failed on example "\w+": Error: HTTP 429\n.*reward\.ts:7[^]*--resume/,
  );
  assert.ok(!existsSync(join(out, "report.json")));

  folder.write("", "lifted");
  await using resumed = cluster(out, { ...settings, "reward.retries": 0 }, "--resume");
  await resumed.ends(0);
  assert.deepEqual([...new Set(Object.values(resultOf(out).report.test).map(({ reward }) => reward))], [
    0.25,
  ]);
  await until(() => !isRunning(Number(readFileSync(folder.path("pid"), "utf8"))));
});

Deno.test("a Python reward that costs money", async (t) => {
  using folder = scratch();
  using _ = withCache(folder.path("cache"));
  let paid: string[] = [];
  let trouble = (_body: string): unknown => undefined;
  await using api = judge(async (body) => await trouble(body) || void paid.push(body));
  const settings = {
    "data.dir": writeTwoHopData(folder),
    "data.max_validation": 8,
    "data.max_test": 8,
    "reward.module": folder.write(paying(api.url), "reward.py"),
    "reward.concurrency": 4,
    "train.steps": 12,
    "train.learning_rate": 0.02,
    "validation.every": 4,
    "checkpoint.every": 4,
  };
  const [calm, rough] = [folder.path("calm"), folder.path("rough")];

  await t.step("trains, within the calls that it announced, and counts them", async () => {
    await using run = cluster(calm, settings);
    const { stdout, stderr } = await run.ends(0);
    const { report, metrics } = resultOf(calm);
    const rewards = report.validations.map(({ metrics }) => metrics.slate_reward);
    assert.ok(rewards.at(-1) > rewards[0] + 2, String(rewards));
    assert.match(stderr, /the judge is ready/);
    assert.ok(paid.length <= Number(/at most ([\d,]+) calls/.exec(stderr)[1].replaceAll(",", "")));
    assert.deepEqual([report.reward_calls, new Set(paid).size], [paid.length, paid.length]);
    assert.equal(
      sum(metrics.map((line) => line.reward_calls)),
      paid.filter((body) => body.includes("train")).length,
    );
    assert.ok(Object.values(report.test).every((row) => row.passages > 0));
    assert.match(stdout, /passages\n[^]*f-grpo +\d\.\d{3}/);
  });

  await t.step("resumes to the same model after a kill and an outage, and pays nothing twice", async () => {
    const wanted = paid.toSorted();
    paid = [];
    const refusal = () => new Response("", { status: 503 });
    const flaky = () => api.requests.length % 23 === 0 && refusal();
    const killed = Promise.withResolvers();
    let held = 0;
    trouble = () => metricsOf(rough).length < 6 ? flaky() : (held++, killed.promise.then(refusal));
    await using first = cluster(rough, settings);
    await first.until(() => held === 4);
    first.kill();
    await first.exited;
    killed.resolve();

    trouble = () => metricsOf(rough).length === 9 && held++ > 6 ? refusal() : flaky();
    await using second = cluster(rough, { ...settings, "reward.retries": 3 }, "--resume");
    assert.match(
      (await second.ends(1)).stderr,
      /error: The slate reward failed.*Traceback[^]*HTTP Error 503/,
    );

    trouble = flaky;
    await using third = cluster(rough, settings, "--resume");
    await third.ends(0);
    assert.deepEqual(resultOf(rough), resultOf(calm));
    assert.deepEqual(paid.toSorted(), wanted);
  });

  await t.step("samples its groups, and a run's answers cost `score` nothing", async () => {
    const groups = linesOf(join(calm, "completions.jsonl"));
    assert.deepEqual(groups.map(({ step }) => step), metricsOf(calm).map(({ step }) => step));
    const [{ example: id, completions }] = groups;
    const example = linesOf(folder.path("data/train.jsonl")).find((one) => one.id === id);
    const file = folder.write(
      jsonLines([{ ...example, completions: completions.map(({ text }) => text) }]),
      "in.jsonl",
    );
    paid = [];
    await using score = new Background(["score", file, "--config", join(calm, "config.toml")]);
    const { stdout } = await score.ends(0);
    assert.deepEqual(JSON.parse(stdout).completions, completions.map(({ text: _, ...scores }) => scores));
    assert.deepEqual(paid, []);
  });

  await t.step("is paid once by all of a comparison, whose rows have its measures", async () => {
    trouble = () => {};
    const overrides = setFlags({ ...POINTER, ...settings, "warm_start.steps": 2, "train.steps": 2 })
      .filter((flag) => flag !== "--set");
    const methods = ["bm25", "heuristic", "grpo", "f-grpo"];
    const results = await compare({ out: folder.path("comparison"), overrides, methods });
    assert.ok(paid.length > 0 && new Set(paid).size === paid.length);
    assert.deepEqual(results.rows.slice(0, 2).map(({ metrics }) => metrics.passages.mean), [2, 2]);
    assert.match(resultsToText(results), /Passages\nbm25 +2\.000/);
  });
});
