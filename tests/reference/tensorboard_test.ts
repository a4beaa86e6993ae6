import assert from "node:assert/strict";
import { join } from "node:path";
import { pythonWith } from "../../scripts/python.ts";
import { get, metricsOf, monitored, REPORT, rlStep, STATUS } from "../monitoring/fake_run.ts";
import { fgrpo } from "../support/cli.ts";
import { scratch } from "../support/scratch.ts";

type Scalars = Record<string, { step: number; value: string; time: number }[]>;

async function read(args: string[], input?: string) {
  const python = await pythonWith(new URL("../../scripts/requirements/monitoring.txt", import.meta.url));
  return JSON.parse(await python.run([new URL("read_monitoring.py", import.meta.url), ...args], { input }));
}

const scalarsOf = (dir: string): Promise<Scalars> => read(["tensorboard", join(dir, "tensorboard")]);

Deno.test("TensorBoard reads every number of a real run's metrics.jsonl and report.json", async () => {
  using folder = scratch();
  const dir = folder.path("run");
  const { code, stderr } = await fgrpo([
    "cluster",
    join(import.meta.dirname!, "../../configs/smoke.toml"),
    "--out",
    dir,
  ]);
  assert.equal(code, 0, stderr);

  const expected: Record<string, number[][]> = {};
  const expect = (prefix: string, step: number, values: object) => {
    for (const [name, value] of Object.entries(values)) {
      if (/number|boolean/.test(typeof value)) {
        (expected[`${prefix}/${name}`] ??= []).push([step, Math.fround(value)]);
      }
    }
  };
  for (const line of (await Deno.readTextFile(join(dir, "metrics.jsonl"))).trim().split("\n")) {
    const { stage, step, ...values } = JSON.parse(line);
    expect(stage, step, values);
  }
  const report = JSON.parse(await Deno.readTextFile(join(dir, "report.json")));
  for (const { stage, step, metrics } of report.validations) expect(`${stage}-validation`, step, metrics);
  for (const method in report.test) expect(`test/${method}`, 0, report.test[method]);

  const actual = Object.entries(await scalarsOf(dir)).map((
    [tag, points],
  ) => [tag, points.map(({ step, value }) => [step, Number(value)])]);
  assert.deepEqual(Object.fromEntries(actual), expected);
  assert.ok(expected["rl/slate_reward"].length > 1);
});

Deno.test("after a resume TensorBoard has each step once, in order of time, without those that were taken back", async () => {
  using folder = scratch();
  {
    await using first = await monitored({ start: { dir: folder.dir } });
    for (const step of [1, 2, 3, 4]) first.monitor.step(rlStep(step));
  }
  const validations = [{ stage: "rl" as const, step: 0, metrics: metricsOf(0.5) }];
  await using second = await monitored({
    start: { dir: folder.dir, history: [rlStep(1), rlStep(2)], validations },
  });
  second.monitor.step(rlStep(3, { slate_reward: 1, loss: NaN, gradient_norm: 1e300 }));
  await second.monitor.finish(REPORT);

  const scalars = await scalarsOf(folder.dir);
  const rewards = scalars["rl/slate_reward"];
  assert.deepEqual(rewards.map(({ step, value }) => [step, value]), [[1, "0.125"], [2, "0.25"], [3, "1.0"]]);
  assert.deepEqual([scalars["rl/loss"][2].value, scalars["rl/gradient_norm"][2].value], ["nan", "inf"]);
  const times = [...scalars["rl-validation/ndcg@5"], ...rewards].map(({ time }) => time);
  assert.deepEqual([times[1] - times[0], times[2] - times[1], times[3] >= times[2]], [0.5, 0.5, true]);
});

Deno.test("Prometheus's own parser reads the endpoint, with awkward labels and a loss that is not finite", async () => {
  await using run = await monitored();
  run.monitor.step(rlStep(1, { loss: NaN }));
  const samples: { name: string; type: string; labels: Record<string, string>; value: string }[] = await read(
    ["prometheus"],
    (await get(`${run.bare}metrics`)).body,
  );
  const named = (name: string) => samples.find((sample) => sample.name === name)!;
  assert.equal(named("fgrpo_actor_info").labels.host, STATUS.actors[0].host);
  assert.equal(named("fgrpo_last_loss").value, "nan");
  assert.deepEqual([named("fgrpo_tokens_total").type, Number(named("fgrpo_tokens_total").value)], [
    "counter",
    1000,
  ]);
});
