import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { loadDataset } from "../../data/dataset.ts";
import { exampleToJson } from "../../data/examples.ts";
import { compare } from "../../experiments/compare.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { METHODS } from "../../experiments/methods.ts";
import { tinyModel } from "../support/models.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

const config = fileURLToPath(new URL("../../configs/smoke.toml", import.meta.url));
const { test } = await loadDataset({ max_test: 32 });

Deno.test("every method runs, stages are shared, and a stopped comparison resumes without repeats", async () => {
  using folder = scratch();
  const out = join(folder.dir, "out");
  const log: string[] = [];
  const stop = new AbortController();
  const options = {
    out,
    config,
    overrides: ["rollout.actors=1"],
    sweeps: ["reward.slate=recall"],
    log: (line: string) => void log.push(line),
  };
  const observers = () => [{ step: ({ stage }: { stage: string }) => void (stage === "rl" && stop.abort()) }];
  await assert.rejects(
    compare({ ...options, observers, signal: stop.signal }),
    /repeat the command with --resume/,
  );

  log.length = 0;
  const { rows } = await compare({ ...options, resume: true });
  const stages = (names: string[]) => names.map((name) => name.replace(/-seed.*/, ""));
  assert.deepEqual(stages(log), ["Training grpo", "Training f-grpo"]);
  const needMore = [
    "own-frequent",
    "cross-encoder",
    "embedder",
    "pointwise",
    "titles",
    "blend",
    "heuristic",
    "zero-shot-rank-only",
  ];
  const methods = [...METHODS.keys()].filter((method) => !needMore.includes(method));
  assert.deepEqual(rows.map(({ method }) => method), [...methods, "f-grpo"]);
  assert.deepEqual(stages(readdirSync(join(out, "runs")).sort()), [
    ...["f-grpo", "grpo", "pretrain", "warm-start-rank-only"],
    ...["warm-start-rank-slate", "warm-start-select", "warm-start-two-block"],
  ]);

  const row = (name: string) => rows.find(({ method }) => method === name)!;
  assert.deepEqual(
    row("decoupled-selector").metrics.slate_recall,
    row("decoupled-full").metrics.slate_recall,
  );
  assert.deepEqual(
    row("decoupled-ranker").metrics.slate_recall,
    row("zero-shot-two-step").metrics.slate_recall,
  );
  const data = folder.write(jsonLines(test.map(exampleToJson)), "test.jsonl");
  const subject = { model: join(row("f-grpo").runs[0], "model"), backend: "cpu" } as const;
  const written = await evaluateFile(data, subject);
  const completed = await evaluateFile(data, subject, { top: 10 });
  const { slate_reward, rank_reward, reward, ...metrics } = row("f-grpo").metrics;
  assert.ok("completed_ndcg@10" in metrics);
  for (const [name, { mean }] of Object.entries(metrics)) {
    const expected = name.startsWith("completed_")
      ? completed[name.replace("completed_", "")]
      : written[name];
    assert.equal(mean, expected, name);
  }
  // The item model's answers earn no penalty, so its default rewards are the slate's recall and NDCG@5.
  assert.equal(slate_reward.mean, written.slate_recall);
  assert.equal(rank_reward.mean, written["ndcg@5"]);
  assert.ok(Math.abs(reward.mean - written.slate_recall - written["ndcg@5"]) < 1e-12);
});

Deno.test("a language model's zero-shot row is the one that its run reports, under any seed", async () => {
  using folder = scratch();
  for (const split of ["train", "validation", "test"]) {
    const examples = [..."abcabb"].map((item, id) => ({
      id: split + id,
      history: [split + id],
      candidates: [..."abc"],
      relevant: [item],
    }));
    folder.write(jsonLines(examples), `data/${split}.jsonl`);
  }
  const settings = {
    model: { path: tinyModel("qwen3") },
    data: { dir: folder.path("data") },
    reward: { slate_cap: 3, rank_cap: 2 },
    rollout: { actors: 1, grammar: true, group_size: 2 },
    warm_start: { steps: 0 },
    train: { steps: 1 },
  };
  const options = {
    out: folder.path("out"),
    overrides: Object.entries(settings).flatMap(([table, keys]) =>
      Object.entries(keys).map(([key, value]) => `${table}.${key}=${value}`)
    ),
  };
  const methods = ["zero-shot", "zero-shot-rank-only", "zero-shot-two-step", "f-grpo"];
  const { rows } = await compare({ ...options, methods, seeds: [2] });
  const { test } = JSON.parse(Deno.readTextFileSync(join(rows[3].runs[0], "report.json")));
  const [both, rankOnly] = rows.map(({ metrics }) => metrics);
  assert.ok(both["ndcg@5"].mean > 0);
  for (const name of ["ndcg@5", "slate_f1"]) {
    assert.equal(both[name].mean, test["zero-shot"][name]);
  }
  assert.equal(rankOnly.slate_f1, undefined);

  const stored = () => [...Deno.readDirSync(folder.path("out/predictions"))].length;
  const before = stored();
  await compare({ ...options, methods: ["zero-shot"], seeds: [1, 2, 3], resume: true });
  assert.equal(stored(), before);
});

Deno.test("an outside ranker joins the tables, which a second comparison does not overwrite", async () => {
  using folder = scratch();
  const file = folder.write(
    jsonLines(test.map(({ id, relevant }) => ({ id, ranking: [...relevant.keys()] }))),
    "oracle.jsonl",
  );
  const options = {
    out: join(folder.dir, "out"),
    config,
    methods: ["random"],
    seeds: [1, 2],
    predictions: [file],
  };
  const results = await compare(options);
  const [random, oracle] = results.rows.map(({ metrics }) => metrics["ndcg@5"]);
  assert.deepEqual([results.reference, oracle.seeds, random.difference?.mean], [
    "oracle",
    [1, 1],
    random.mean - 1,
  ]);
  assert.notEqual(random.seeds[0], random.seeds[1]);
  assert.deepEqual(JSON.parse(Deno.readTextFileSync(join(options.out, "results.json"))), results);
  assert.match(Deno.readTextFileSync(join(options.out, "results.md")), /\| oracle \| 100\.0 /);
  assert.match(
    Deno.readTextFileSync(join(options.out, "results.csv")),
    /^oracle,,recall@1,1,1,1,0,0,0,1,1$/m,
  );

  assert.match(Deno.readTextFileSync(join(options.out, "report.html")), /Difference from oracle/);

  await assert.rejects(compare(options), /holds a comparison\. Go on with --resume/);
  await assert.rejects(compare({ ...options, out: folder.dir }), /is not empty/);
  folder.write('{"version": 3}', "out/comparison.json");
  await assert.rejects(compare({ ...options, resume: true }), /newer fgrpo/);
});

Deno.test("a bad option is refused before the folder is made", async () => {
  using folder = scratch();
  const out = join(folder.dir, "out");
  const refusals = [
    [{ methods: ["gru4rek"] }, /no method "gru4rek"\. Did you mean "gru4rec"\?/],
    [{ methods: ["scorer"], overrides: ["pretrain.steps=0"] }, /scorer needs pretrain.steps above 0/],
    [{ sweeps: ["lamda"] }, /Did you mean "lambda"\?/],
    [{ sweeps: ["train.lambda=1,-1"] }, /--sweep: train\.lambda must be a number/],
    [{ sweeps: ["seed=1,2"] }, /seed cannot vary/],
    [{ against: "grop" }, /Did you mean "grpo"\?/],
    [{ predictions: ["mine=absent.jsonl"] }, /absent\.jsonl/],
    [{ overrides: ["reward.module=absent.ts"] }, /cannot load/],
  ] as const;
  for (const [options, message] of refusals) {
    await assert.rejects(compare({ out, config, ...options }), { name: "InputError", message });
  }
  assert.ok(!existsSync(out));
});
