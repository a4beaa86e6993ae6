import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { join, relative } from "node:path";
import { train } from "../../mod.ts";
import { fgrpo } from "../support/cli.ts";
import { decodeSafetensors } from "../support/safetensors.ts";
import { refused } from "../support/scratch.ts";
import { assertKeeps, copyOf, filesUnder, parseLines, RELEASES, subjectsOf } from "./fixtures.ts";

/** Another processor may round differently. A training step moves weights by about 0.01. */
const TOLERANCE = 1e-4;

/** These rows are computed anew, and 185e9c3 broke their ties by the order of the pool. */
const CORRECTED = { "185e9c3": ["popularity", "bm25", "co-occurrence"] };

/** A pointer that finishes its RL now completes its rankings by the weights from before it. */
function standing(subject, method, metrics) {
  const isChanged = ["evidence", "histories"].includes(subject) && method.endsWith("grpo");
  return Object.fromEntries(
    Object.entries(metrics).filter(([name]) => !(isChanged && name.startsWith("completed_"))),
  );
}

/** No softmax depends on the bias of the pick head or the rank head, so Adam moves those by rounding errors alone. */
function withoutFreeBiases(tensors) {
  tensors["decode.heads.bias"]?.data.fill(0, 0, 2);
  return tensors;
}

/** All of a model's tensors, by file. */
function weightsOf(model) {
  const files = filesUnder(model).filter((file) => file.endsWith(".safetensors"));
  assert.ok(files.length > 0);
  return Object.fromEntries(
    files.map((
      file,
    ) => [relative(model, file), withoutFreeBiases(decodeSafetensors(readFileSync(file), file))]),
  );
}

function subjectOf(release, subject) {
  const copy = copyOf(release);
  return {
    path: (name) => copy.path(join(subject, name)),
    text: (name) => copy.text(join(subject, name)),
    json: (name) => copy.json(join(subject, name)),
    async run(...args) {
      const { code, stdout, stderr } = await fgrpo(args, { cwd: copy.path(subject) });
      assert.equal(code, 0, stderr);
      return { stdout, stderr };
    },
    [Symbol.dispose]: copy[Symbol.dispose],
  };
}

for (const release of RELEASES) {
  const stands = (method) => !CORRECTED[release]?.includes(method);
  const resultOf = (
    subject,
    { data: { fingerprint: _, ...data }, steps, model, chosen, validations, test },
  ) => ({
    data,
    steps,
    model,
    chosen,
    validations,
    test: Object.fromEntries(
      Object.entries(test).filter(([method]) => stands(method))
        .map(([method, metrics]) => [method, standing(subject, method, metrics)]),
    ),
  });

  for (const { subject, entries } of subjectsOf(release)) {
    const name = `${release}, ${subject}`;

    Deno.test(`${name}: the model, moved out of its run, gives the release's answers on the prepared data`, async () => {
      using copy = subjectOf(release, subject);
      renameSync(copy.path("finished/model"), copy.path("model"));
      const data = ["--data", "data/test.jsonl"];
      const { rank, rankFlags = [], evaluate } = copy.json("answers.json");
      const ranked = await copy.run("rank", ...data, "--model", "model", "--completions", ...rankFlags);
      assertKeeps(parseLines(ranked.stdout), rank, "rank", TOLERANCE);
      const predictions = ["--predictions", "finished/predictions/f-grpo.jsonl"];
      const metrics = await copy.run("evaluate", ...data, ...predictions, "--json");
      assertKeeps(JSON.parse(metrics.stdout), evaluate, "evaluate", TOLERANCE);
    });

    Deno.test(`${name}: the finished run shows its report and its status, and stays as it is`, async () => {
      using copy = subjectOf(release, subject);
      const report = copy.text("finished/report.json");
      const shown = await copy.run("cluster", "--out", "finished", "--resume");
      const recall = (100 * JSON.parse(report).test["f-grpo"]["recall@1"]).toFixed(1);
      assert.match(shown.stdout, new RegExp(`^f-grpo .* ${recall} `, "m"));
      const status = await copy.run("status", "--run", "finished", "--json");
      assert.equal(JSON.parse(status.stdout).stage, "done");
      assert.equal(copy.text("finished/report.json"), report);
    });

    for (const run of entries.filter((entry) => entry.startsWith("interrupted"))) {
      Deno.test(`${name}: the run "${run}" resumes to what the release reached unbroken`, async () => {
        using copy = subjectOf(release, subject);
        assert.ok(!existsSync(copy.path(`${run}/report.json`)));
        const lines = (run) => parseLines(copy.text(`${run}/metrics.jsonl`));
        const checkpoint = readdirSync(copy.path(`${run}/checkpoints`)).sort().at(-1);
        const { stage, step } = copy.json(`${run}/checkpoints/${checkpoint}/checkpoint.json`).state.position;
        const last = lines(run).findLastIndex((line) => line.stage === stage && line.step === step);
        assert.ok(last > 0);
        const saved = lines(run).slice(0, last + 1);
        await copy.run("cluster", "--out", run, "--resume");

        // A run that began anew would reach the same result, but these lines would have other timings.
        assert.deepEqual(lines(run).slice(0, saved.length), saved);
        const [resumed, unbroken] = [run, "finished"].map((run) => ({
          rewards: lines(run).map((line) => [line.stage, line.step, line.slate_reward, line.rank_reward]),
          report: resultOf(subject, copy.json(`${run}/report.json`)),
          weights: weightsOf(copy.path(`${run}/model`)),
        }));
        assertKeeps(resumed, unbroken, "run", TOLERANCE);
      });
    }

    if (!entries.includes("comparison")) continue;
    Deno.test(`${name}: the comparison opens without repeating work, and takes another method`, async () => {
      using copy = subjectOf(release, subject);
      const stored = copy.json("comparison/results.json");
      const methods = stored.rows.map(({ method }) => method);
      const countEntries = () =>
        ["runs", "predictions"].map((folder) => copy.path(`comparison/${folder}`)).filter(existsSync)
          .flatMap((folder) => readdirSync(folder)).length;
      const compare = async (names) => {
        const before = countEntries();
        const flags = ["--out", "comparison", "--resume", "--json", "--methods", `${names}`];
        const { stdout, stderr } = await copy.run("compare", "config.toml", ...flags);
        const work = stderr.match(/^(Training|Predicting) .*/gm) ?? [];
        return { results: JSON.parse(stdout), work, added: countEntries() - before };
      };
      const kept = (results) => ({ ...results, rows: results.rows.filter(({ method }) => stands(method)) });

      const reopened = await compare(methods);
      assert.deepEqual([reopened.work, reopened.added], [[], 0]);
      assert.deepEqual(reopened.results.rows.map(({ method }) => method), methods);
      assertKeeps(kept(reopened.results), kept(stored), "results", TOLERANCE);

      const { results, work, added } = await compare([...methods, "grpo"]);
      assert.deepEqual([work.length, added], [1, 1], work.join("\n"));
      const figures = (results) =>
        kept(results).rows.map(({ method, metrics }) => ({
          method,
          metrics: method === "grpo" ? standing(subject, method, metrics) : metrics,
        }));
      assertKeeps(figures(results), figures(copy.json("answers.json").extended), "rows", TOLERANCE);
    });
  }
}

Deno.test("a released run is not resumed on other examples, items or reward", async () => {
  const changes = [
    ["histories", "data/items.jsonl", '{"id": "new"}\n', /examples in data\.dir are not the same/],
    ["histories", "data/train.jsonl", undefined, /examples in data\.dir are not the same/],
    ["evidence", "reward.ts", "// edited\n", /reward\.module names is not the same/],
  ];
  for (const [subject, file, added, cause] of changes) {
    using copy = subjectOf("d25a2f8", subject);
    const text = copy.text(file);
    Deno.writeTextFileSync(copy.path(file), added ? text + added : text.slice(text.indexOf("\n") + 1));
    const out = copy.path("interrupted");
    await refused(train(copy.path("config.toml"), { out, resume: true }), cause);
  }
});
