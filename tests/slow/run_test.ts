import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { range } from "../../base/lists.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { train } from "../../coordinator/train.ts";
import { loadDataset } from "../../data/dataset.ts";
import { exampleToJson } from "../../data/examples.ts";
import type { Observer } from "../../monitoring/events.ts";
import { reportText } from "../../monitoring/run_text.ts";
import { fgrpo } from "../support/cli.ts";
import { Background, descendants, Launcher, metricsOf, SMOKE } from "../support/launcher.ts";
import { tinyModel } from "../support/models.ts";
import { isRunning } from "../support/runtime.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

Deno.test("a run, as its user sees it", async (t) => {
  using folder = scratch();
  const dir = join(folder.dir, "run");
  const read = (name: string) => readFileSync(join(dir, name), "utf8");
  await using run = new Launcher(dir, { holdAt: 12 });
  await run.advanceTo(12);
  await run.withActors(2);
  const processes = descendants(run.pid);
  const token = read("token").trim();
  await using watcher = new Background(["status", "--run", dir, "--watch", "--json"]);

  await t.step("status lists separate processes, with the learner's weights on the actors", async () => {
    await run.status(({ actors }) =>
      actors[0].weightsVersion === 4 && actors.slice(1).some((actor) => actor.weightsVersion === 4)
    );
    const { stdout } = await fgrpo(["status", "--address", run.endpoints.address, "--json"]);
    const { stage, step, pid, actors } = JSON.parse(stdout);
    assert.deepEqual({ stage, step, pid }, { stage: "rl", step: 4, pid: run.pid });
    assert.deepEqual(
      actors.map(({ name, role, state, backend }) => [name, role, state, backend]),
      [["learner", "learner", "alive", "cpu"], ["rollout-0", "rollout", "alive", "cpu"], [
        "rollout-1",
        "rollout",
        "alive",
        "cpu",
      ]],
    );
    assert.equal(new Set([pid, ...actors.map((actor) => actor.pid)]).size, 4);
    for (const { weightsVersion, weightsChecksum } of actors.filter((actor) => actor.weightsVersion > 0)) {
      assert.equal(weightsChecksum, metricsOf(dir)[7 + weightsVersion].weights_checksum);
    }
  });

  await t.step("scale needs the token, even on loopback", async () => {
    for (const FGRPO_TOKEN of ["", "not-the-token-of-this-run"]) {
      const { code, stderr } = await fgrpo(["scale", "1", "--address", run.endpoints.address], {
        env: { FGRPO_TOKEN },
      });
      assert.equal(code, 2);
      assert.match(stderr, /needs its token/);
    }
    assert.match((await fgrpo(["scale", "5000", "--run", dir])).stderr, /from 1 to 1024, not 5000/);
    assert.equal((await run.status()).actors.length, 3);
  });

  await t.step("a second launcher cannot share the folder", async () => {
    const { code, stderr } = await fgrpo(["cluster", "--out", dir, "--resume"]);
    assert.equal(code, 2);
    assert.match(stderr, /in use by a run that is still going/);
  });

  await watcher.until(() => watcher.stdout.includes("\n"));
  const { stdout, stderr } = await run.finish();

  await t.step("it ends with a table, and leaves no process", () => {
    for (const name of ["popularity", "co-occurrence", "scorer", "warm-start", "f-grpo"]) {
      assert.match(stdout, new RegExp(`^${name} +\\d+\\.\\d`, "m"));
    }
    assert.match(stderr, /^rl 12\/12 {2}slate \S+ {2}rank \S+ {2}flat \d+% {2}grad /m);
    assert.match(stderr, /generated catalogue[^]*train on your own/);
    assert.ok(!stderr.includes("\r"));
    assert.ok(processes.length >= 4);
    assert.deepEqual(processes.filter(({ pid }) => isRunning(pid)), []);
  });

  await t.step("status follows it to the end, and still answers afterwards", async () => {
    const stages = (await watcher.ends(0)).stdout.trim().split("\n").map((line) => JSON.parse(line).stage);
    assert.deepEqual([stages[0], stages.at(-1)], ["rl", "done"]);
    assert.equal(JSON.parse((await fgrpo(["status", "--run", dir, "--json"])).stdout).stage, "done");
  });

  await t.step("the folder has a line a step, and the latest checkpoints", () => {
    const expected = Object.entries({ "pretrain": 4, "warm-start": 4, "rl": 12 })
      .flatMap(([stage, steps]) => range(steps).map((index) => `${stage} ${index + 1}`));
    const lines = metricsOf(dir);
    assert.deepEqual(lines.map(({ stage, step }) => `${stage} ${step}`), expected);
    assert.equal(new Set(lines.slice(8).map((line) => line.weights_checksum)).size, 12);
    assert.deepEqual(readdirSync(join(dir, "checkpoints")).sort(), [
      "3-rl-0000000006",
      "3-rl-0000000009",
      "3-rl-0000000012",
    ]);
  });

  await t.step("docs/evaluation.md defines every field of a line", () => {
    const page = readFileSync(new URL("../../docs/evaluation.md", import.meta.url), "utf8");
    assert.deepEqual(
      Object.keys(metricsOf(dir).at(-1)!).filter((name) =>
        !new RegExp(`^\\|[^|]* \`${name}\``, "m").test(page)
      ),
      [],
    );
  });

  await t.step(
    "model/ holds the weights with the best validation, and earns the reported figures",
    async () => {
      const report = JSON.parse(read("report.json"));
      const merits = report.validations.filter(({ stage }) => stage === "rl");
      assert.deepEqual(merits.map(({ step }) => step), [0, 3, 6, 9, 12]);
      const best = merits.toSorted((a, b) => a.metrics["ndcg@5"] - b.metrics["ndcg@5"]).at(-1);
      assert.equal(report.chosen.rl, best.step);
      const dataset = await loadDataset((await loadConfig(join(dir, "config.toml"))).data);
      const measure = async (split: "validation" | "test", ...subject: string[]) => {
        const data = folder.write(jsonLines(dataset[split].map(exampleToJson)), `${split}.jsonl`);
        return JSON.parse((await fgrpo(["evaluate", "--data", data, ...subject, "--json"])).stdout)["ndcg@5"];
      };
      assert.equal(await measure("validation", "--model", join(dir, "model")), best.metrics["ndcg@5"]);
      assert.equal(
        await measure("test", "--predictions", join(dir, "predictions/f-grpo.jsonl")),
        report.test["f-grpo"]["ndcg@5"],
      );
    },
  );

  await t.step("the token is in its own private file and nowhere else", () => {
    for (const name of ["token", "dashboard.url"]) assert.equal(statSync(join(dir, name)).mode & 0o077, 0);
    assert.doesNotMatch(read("cluster.json") + read("report.html"), /token=/);
    const files = readdirSync(dir, { withFileTypes: true }).filter((entry) =>
      entry.isFile() && entry.name !== "token"
    );
    const texts = [
      stdout,
      stderr,
      watcher.stdout,
      ...processes.map(({ command }) => command),
      ...files.map(({ name }) => read(name)),
    ];
    assert.deepEqual(texts.filter((text) => text.includes(token)), []);
  });

  await t.step("resuming it once it has finished only prints the table again", async () => {
    const before = read("metrics.jsonl");
    const again = await fgrpo(["cluster", "--out", dir, "--resume"]);
    assert.deepEqual([again.code, again.stdout, read("metrics.jsonl")], [0, stdout, before]);
  });
});

Deno.test("a pretrained model with an adapter and no warm start reports zero-shot, and an all-flat run warns", async () => {
  using folder = scratch();
  const config = await loadConfig(SMOKE, [
    `model.path=${tinyModel("qwen3")}`,
    ...["lora.rank=2", "pretrain.steps=0", "warm_start.steps=0", "train.steps=2", "train.algorithm=grpo"],
    ...["rollout.actors=1", "rollout.max_tokens=4", "data.max_validation=2", "data.max_test=2"],
  ]);
  const notices: string[] = [];
  const broken: Observer = { step: () => assert.fail("out of ink") };
  const observers = [broken, { notice: (message: string) => notices.push(message) }];
  const { dir, report } = await train(config, { out: join(folder.dir, "run"), observers });
  assert.deepEqual(Object.keys(report.test).slice(-2), ["zero-shot", "grpo"]);
  assert.equal(report.test["zero-shot"].well_formed, 0);
  assert.ok(existsSync(join(dir, "model/adapter_model.safetensors")));
  assert.match(notices.join("\n"), /observer failed and was dropped: out of ink[^]*nothing is being learned/);
});

Deno.test("a run that starts from another's model equals one that trained the early stages itself", async () => {
  using folder = scratch();
  const run = async (name: string, overrides: string[], startFrom?) => {
    const config = await loadConfig(SMOKE, [
      "model.width=16",
      "model.layers=1",
      "rollout.actors=1",
      ...overrides,
    ]);
    return await train(config, { out: join(folder.dir, name), startFrom });
  };
  const whole = await run("whole", []);
  const first = await run("first", ["warm_start.steps=0", "train.steps=0"]);
  assert.equal(first.report.model, "scorer");
  const second = await run("second", [], { model: join(first.dir, "model"), stage: "warm-start" });
  assert.deepEqual(second.report.test["f-grpo"], whole.report.test["f-grpo"]);
  assert.equal(metricsOf(second.dir).at(-1)!.weights_checksum, metricsOf(whole.dir).at(-1)!.weights_checksum);
});

Deno.test("RL that does harm hands on the model that it started from and says so, unless told not to", async () => {
  using folder = scratch();
  const harmful = [
    ...[
      "model.width=16",
      "model.layers=1",
      "rollout.actors=1",
      "data.max_train=6000",
      "data.max_validation=200",
    ],
    ...["pretrain.steps=60", "pretrain.batch_size=64", "pretrain.learning_rate=0.02", "warm_start.steps=0"],
    ...["train.steps=1", "train.learning_rate=1", "checkpoint.every=100"],
  ];
  const { report } = await train(await loadConfig(SMOKE, harmful), { out: folder.path() });
  assert.equal(report.chosen.rl, 0);
  assert.match(reportText(report), /f-grpo row is the model that RL started from/);
  const forced = await train(await loadConfig(SMOKE, [...harmful, "validation.keep_start=false"]), {
    out: folder.path(),
  });
  assert.deepEqual([forced.report.chosen.rl, forced.report.validations], [1, report.validations]);
  assert.doesNotMatch(reportText(forced.report), /started from/);
});
