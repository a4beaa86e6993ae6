import assert from "node:assert/strict";
import { globSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { range } from "../../base/lists.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { RunStoppedError, train } from "../../coordinator/train.ts";
import { compare } from "../../experiments/compare.ts";
import { resultsToText } from "../../experiments/tables.ts";
import { fgrpo } from "../support/cli.ts";
import { tinyEncoder, withCache } from "../support/pointer.ts";
import { apiError, mockReader, writeQuestions } from "../support/reader.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

const SMALL = [
  `model.encoder=${tinyEncoder()}`,
  "model.width=16",
  "model.encoder_tokens=32",
  "rollout.actors=1",
  "warm_start.steps=3",
  "train.steps=20",
  "train.learning_rate=0.01",
  "validation.every=10",
  "checkpoint.every=10",
  "reward.retries=0",
];
const flags = (keys: string[]) => keys.flatMap((key) => ["--set", key]);
const textOf = (...path: string[]) => readFileSync(join(...path), "utf8");

Deno.test("by a reader's likelihood, RL learns the two passages that the reader needs", async () => {
  using folder = scratch();
  await using reader = mockReader();
  const [run, key] = [folder.path("run"), "sk-test-1234567890"];
  const keys = [...SMALL, `data.dir=${writeQuestions(folder)}`, `reward.reader_url=${reader.url}`];
  const cluster = () =>
    fgrpo(["cluster", ...flags(keys), "--out", run, "--resume"], {
      env: { OPENAI_API_KEY: key, FGRPO_CACHE: folder.path("cache") },
    });

  reader.intercept = (call) => apiError(401, `Wrong key: ${call.key}`);
  const denied = await cluster();
  assert.equal(denied.code, 2);
  assert.match(denied.stderr, /reward\.reader_url: .* 401 Wrong key: Bearer \$OPENAI_API_KEY/);

  reader.intercept = undefined;
  reader.calls.length = 0;
  const { code, stdout, stderr } = await cluster();
  assert.equal(code, 0, stderr);
  const { test, validations, reward_calls, data } = JSON.parse(textOf(run, "report.json"));
  assert.deepEqual(Object.keys(test), ["cross-encoder", "warm-start", "f-grpo"]);
  assert.ok(test["f-grpo"].reader_f1 > test["warm-start"].reader_f1 + 0.3, JSON.stringify(test));
  assert.ok(test["f-grpo"].slate_f1 > test["warm-start"].slate_f1 + 0.1, JSON.stringify(test));
  assert.ok(Object.values(test).every(({ words, passages }) => Math.abs(words - 5 * passages) < 1e-9));
  assert.ok(validations.every(({ metrics }) => !("slate_f1" in metrics)));
  assert.match(data.notes.join(), /weak labels/);

  assert.equal(reward_calls, reader.calls.length);
  assert.equal(new Set(reader.calls.map(({ body }) => JSON.stringify(body))).size, reward_calls);
  assert.ok(reader.calls.every((call) => call.key === `Bearer ${key}`));
  const stored = globSync(join(run, "**")).filter((path) => statSync(path).isFile()).map((path) =>
    textOf(path)
  );
  assert.ok(![denied.stderr, stdout, stderr, ...stored].some((text) => text.includes(key)));
});

Deno.test("replies alone teach it too, and a resumed run keeps to them when its server has changed", async () => {
  using folder = scratch();
  using _ = withCache(folder.path("cache"));
  await using first = mockReader({ echo: false });
  await using second = mockReader();
  const [out, dir] = [folder.path("run"), writeQuestions(folder)];
  const trainWith = async ({ url }) => {
    const keys = [...SMALL, `data.dir=${dir}`, `reward.reader_url=${url}`, "reward.reader_model=m"];
    return await train(await loadConfig(undefined, keys), { out, resume: true });
  };
  first.intercept = () => first.calls.length > 400 ? apiError(503, "Gone") : undefined;
  await assert.rejects(trainWith(first), RunStoppedError);
  const { report: { test } } = await trainWith(second);
  assert.ok(second.calls.length > 0 && second.calls.every(({ path }) => path === "/v1/chat/completions"));
  const paid = new Set(first.calls.slice(0, 400).map(({ body }) => JSON.stringify(body)));
  assert.ok(!second.calls.some(({ body }) => paid.has(JSON.stringify(body))));
  assert.ok(test["f-grpo"].reader_f1 > test["warm-start"].reader_f1 + 0.3, JSON.stringify(test));
});

Deno.test("without labels", async (t) => {
  using folder = scratch();
  using _ = withCache(folder.path("cache"));
  const fixture = fileURLToPath(
    new URL("../fixtures/answers-without-labels/run.toml", import.meta.url),
  );
  const encoder = `model.encoder=${tinyEncoder()}`;
  const write = (name: string, more: object) => {
    for (const split of ["train", "validation", "test"]) {
      const candidates = ["a", "b", "c"].map((id) => ({ id, text: `on ${id}` }));
      const records = range(4).map((n) => ({
        id: `${split}${n}`,
        query: `${split} ${n}`,
        candidates,
        ...more,
      }));
      folder.write(jsonLines(records), `${name}/${split}.jsonl`);
    }
    return `data.dir=${folder.path(name)}`;
  };
  const bare = write("bare", {});

  await t.step(
    "a module's rewards train a model, and the report has no metric that needs labels",
    async () => {
      const { code, stdout, stderr } = await fgrpo([
        "cluster",
        fixture,
        "--set",
        encoder,
        "--out",
        folder.path("run"),
      ]);
      assert.equal(code, 0, stderr);
      const { test, steps } = JSON.parse(textOf(folder.path("run"), "report.json"));
      assert.equal(steps.rl, 2);
      for (const metrics of Object.values(test)) {
        assert.deepEqual(Object.keys(metrics).filter((name) => !/reward$|well_formed/.test(name)), []);
      }
      // The whole pool holds the answer, and costs 0.4.
      assert.ok(test["f-grpo"].slate_reward >= 0.6 - 1e-9);
      assert.doesNotMatch(stdout + stderr + textOf(folder.path("run"), "metrics.jsonl"), /NaN|recall|ndcg/i);
    },
  );

  await t.step(
    "with no answers either, RL starts from the encoder's order, in a comparison too",
    async () => {
      folder.write("export const slate = ({ slate }) => -slate.length;", "short.ts");
      const overrides = [
        bare,
        encoder,
        `reward.module=${folder.path("short.ts")}`,
        "train.steps=2",
        "rollout.actors=1",
      ];
      const results = await compare({
        out: folder.path("compared"),
        overrides,
        methods: ["cross-encoder", "f-grpo"],
      });
      assert.equal(results.rows[0].metrics.slate_reward.mean, -1);
      assert.doesNotMatch(resultsToText(results), /NaN|Recall|NDCG/);
      const { steps, data } = JSON.parse(textOf(results.rows[1].runs[0], "report.json"));
      assert.deepEqual(steps, { "pretrain": 0, "warm-start": 0, "rl": 2 });
      assert.match(data.notes.join(), /no warm start/);
    },
  );

  await t.step("a run that has nothing to stand in for them is refused", async () => {
    const run = async (...keys: string[]) =>
      await train(await loadConfig(undefined, [encoder, ...keys]), { out: folder.path("refused") });
    const reader = "reward.reader_url=http://127.0.0.1:9/v1";
    await refused(run(bare), /train\.jsonl line 1: "relevant" is missing.*reward\.reader_url/);
    await refused(run(bare, reader), /training example "train0" has no "answers"/);
    await refused(
      run(write("answered", { answer: "a" }), reader, "validation.metric=ndcg@5"),
      /validation\.metric/,
    );
  });
});
