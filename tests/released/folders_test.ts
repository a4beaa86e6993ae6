import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { fgrpo } from "../support/cli.ts";
import { assertKeeps, copyOf, filesUnder, parseLines, RELEASES } from "./fixtures.ts";
import { decodeSafetensors } from "../support/safetensors.ts";

/** Another processor may round differently. A training step moves weights by about 0.01. */
const TOLERANCE = 1e-4;

/** These rows are computed anew, and the release broke their ties by the order of the pool. */
const CORRECTED = ["popularity", "bm25", "co-occurrence"];
const uncorrected = (rows) => rows.filter(({ method }) => !CORRECTED.includes(method));

function weightsOf(model) {
  const file = filesUnder(model).find((file) => file.endsWith(".safetensors"));
  return decodeSafetensors(readFileSync(file), file);
}

const resultOf = ({ data, steps, model, chosen, validations, test }) => ({
  data,
  steps,
  model,
  chosen,
  validations,
  test: Object.fromEntries(Object.entries(test).filter(([method]) => !CORRECTED.includes(method))),
});

function subjectOf(release, subject) {
  const copy = copyOf(release);
  return {
    path: (name) => copy.path(join(subject, name)),
    text: (name) => copy.text(join(subject, name)),
    json: (name) => copy.json(join(subject, name)),
    async run(...args) {
      const { code, stdout, stderr } = await fgrpo(args, { cwd: copy.path(subject) });
      assert.equal(code, 0, stderr);
      return stdout;
    },
    [Symbol.dispose]: copy[Symbol.dispose],
  };
}

for (const release of RELEASES) {
  for (const subject of ["items", "adapter"]) {
    const name = `${release}, ${subject}`;

    Deno.test(`${name}: the model, moved out of its run, gives the release's answers on the prepared data`, async () => {
      using copy = subjectOf(release, subject);
      renameSync(copy.path("finished/model"), copy.path("model"));
      const [data, answers] = [["--data", "data/test.jsonl"], copy.json("answers.json")];
      assertKeeps(
        parseLines(await copy.run("rank", ...data, "--model", "model", "--completions")),
        answers.rank,
        "rank",
      );
      const metrics = await copy.run(
        "evaluate",
        ...data,
        "--predictions",
        "finished/predictions/f-grpo.jsonl",
        "--json",
      );
      assertKeeps(JSON.parse(metrics), answers.evaluate, "evaluate", TOLERANCE);
    });

    Deno.test(`${name}: the finished run shows its report and its status, and stays as it is`, async () => {
      using copy = subjectOf(release, subject);
      const report = copy.text("finished/report.json");
      const shown = await copy.run("cluster", "--out", "finished", "--resume");
      const recall = (100 * JSON.parse(report).test["f-grpo"]["recall@1"]).toFixed(1);
      assert.match(shown, new RegExp(`^f-grpo .* ${recall} `, "m"));
      assert.equal(JSON.parse(await copy.run("status", "--run", "finished", "--json")).stage, "done");
      assert.equal(copy.text("finished/report.json"), report);
    });

    Deno.test(`${name}: the interrupted run resumes to what the release reached unbroken`, async () => {
      using copy = subjectOf(release, subject);
      assert.ok(!existsSync(copy.path("interrupted/report.json")));
      const lines = (run) => parseLines(copy.text(`${run}/metrics.jsonl`));
      const saved = lines("interrupted").filter(({ stage, step }) => stage !== "rl" || step <= 3);
      await copy.run("cluster", "--out", "interrupted", "--resume");

      // A run that began anew would reach the same result, but these lines would have other timings.
      assert.deepEqual(lines("interrupted").slice(0, saved.length), saved);
      const rewards = (run) =>
        lines(run).map((line) => [line.stage, line.step, line.slate_reward, line.rank_reward]);
      assertKeeps(rewards("interrupted"), rewards("finished"), "rewards", TOLERANCE);
      const [resumed, unbroken] = ["interrupted", "finished"].map((run) => ({
        report: resultOf(copy.json(`${run}/report.json`)),
        weights: weightsOf(copy.path(`${run}/model`)),
      }));
      assertKeeps(resumed, unbroken, "run", TOLERANCE);
    });

    Deno.test(`${name}: the comparison opens without repeating work, and takes another method`, async () => {
      using copy = subjectOf(release, subject);
      const stored = copy.json("comparison/results.json");
      const methods = stored.rows.map(({ method }) => method);
      const work = () =>
        ["runs", "predictions"].flatMap((folder) => readdirSync(copy.path(`comparison/${folder}`)));
      const before = work();
      const compare = async (names) =>
        JSON.parse(
          await copy.run(
            "compare",
            "config.toml",
            "--out",
            "comparison",
            "--resume",
            "--json",
            "--methods",
            `${names}`,
          ),
        );
      const added = () => work().filter((name) => !before.includes(name));

      const reopened = await compare(methods);
      assert.deepEqual(added(), []);
      assert.deepEqual(reopened.rows.map(({ method }) => method), methods);
      const kept = (results) => ({ ...results, rows: uncorrected(results.rows) });
      assertKeeps(kept(reopened), kept(stored), "results", TOLERANCE);

      const { rows } = await compare([...methods, "grpo"]);
      assert.match(added().join(), /^grpo-seed1-\w+$/);
      // A new run of a language model trains on shuffled pools, unlike the release's.
      const figures = (rows) =>
        uncorrected(rows).map(({ method, metrics }) =>
          subject === "adapter" && method === "grpo" ? { method } : { method, metrics }
        );
      assertKeeps(figures(rows), figures(copy.json("answers.json").extended.rows), "rows", TOLERANCE);
    });
  }
}
