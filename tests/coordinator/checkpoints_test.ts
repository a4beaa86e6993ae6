import assert from "node:assert/strict";
import * as fc from "fast-check";
import { readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoints } from "../../coordinator/storage/checkpoints.ts";
import { runPaths } from "../../coordinator/storage/run_folder.ts";
import { initialState } from "../../coordinator/storage/state.ts";
import { StepLog } from "../../coordinator/storage/step_log.ts";
import { checksumOf } from "../../runtime/mod.ts";
import { scratch } from "../support/scratch.ts";

function store(keep = 3) {
  const folder = scratch();
  const paths = runPaths(folder.dir);
  const checkpoints = new Checkpoints(paths, keep);
  return {
    ...folder,
    paths,
    checkpoints,
    /** Saves RL step `step`, whose best weights so far are the text `best`. */
    async save(step: number, best = "best") {
      const checksum = checksumOf(new TextEncoder().encode(best));
      const kept = folder.write(best, `weights/${checksum}.safetensors`);
      const chosen = { rl: { step, weights: { version: step, checksum } } };
      const state = { ...initialState(), position: { stage: "rl" as const, step }, chosen };
      await checkpoints.save(state, (dir) => Deno.writeTextFile(join(dir, "state"), `after step ${step}`));
      return kept;
    },
    async latest() {
      const warnings: string[] = [];
      const checkpoint = await checkpoints.latest((warning) => warnings.push(warning));
      return { step: checkpoint?.state.position.step, dir: checkpoint?.dir ?? "", warnings };
    },
  };
}

Deno.test("only the latest checkpoints stay, in name order, with the weights that they chose", async () => {
  using run = store(2);
  for (const step of [8, 9, 10]) await run.save(step, `best of ${step}`);
  assert.deepEqual(readdirSync(run.paths.checkpoints).sort(), ["3-rl-0000000009", "3-rl-0000000010"]);
  const kept = readdirSync(run.paths.weights).map((name) =>
    readFileSync(join(run.paths.weights, name), "utf8")
  );
  assert.deepEqual(kept.sort(), ["best of 10", "best of 9"]);
});

Deno.test("a wrong digit or letter anywhere in a checkpoint makes it fall back, with a warning", async () => {
  using run = store();
  await run.save(1);
  const kept = await run.save(2, "better");
  const { dir } = await run.latest();
  const files = fc.constantFrom(join(dir, "state"), join(dir, "checkpoint.json"), kept);
  await fc.assert(
    fc.asyncProperty(files, fc.nat(), async (path, place) => {
      const whole = readFileSync(path, "utf8");
      const at = place % whole.length;
      fc.pre(/\w/.test(whole[at]) && at > whole.indexOf(","));
      writeFileSync(path, whole.slice(0, at) + (whole[at] === "7" ? "8" : "7") + whole.slice(at + 1));
      const { step, warnings } = await run.latest();
      renameSync(join(run.paths.damaged, "3-rl-0000000002"), dir);
      writeFileSync(path, whole);
      assert.equal(step, 1);
      assert.match(warnings.join(), /3-rl-0000000002 is damaged/);
    }),
    { seed: 1, numRuns: 60 },
  );
});

Deno.test("damaged later checkpoints do not push out whole ones, and the run's start is the last resort", async () => {
  using run = store(1);
  await run.save(9);
  rmSync(join((await run.latest()).dir, "state"));
  assert.match((await run.latest()).warnings.join(), /state is missing.*the start of the run/);
  await run.save(3);
  assert.equal((await run.latest()).step, 3);
});

Deno.test("a checkpoint that fails midway leaves no trace", async () => {
  using run = store(1);
  await run.save(1);
  const state = { ...initialState(), position: { stage: "rl" as const, step: 2 } };
  const failing = async (dir: string) => {
    await Deno.writeTextFile(join(dir, "state"), "half");
    throw new Error("No space left on device");
  };
  await assert.rejects(run.checkpoints.save(state, failing), /No space/);
  assert.deepEqual(readdirSync(run.dir).sort(), ["checkpoints", "weights"]);
  assert.deepEqual([(await run.latest()).step, (await run.latest()).warnings], [1, []]);
});

Deno.test("a checkpoint of a later release is refused, not passed over", async () => {
  using run = store();
  await run.save(1);
  await run.save(2);
  writeFileSync(join((await run.latest()).dir, "checkpoint.json"), '{"format": 3}');
  await assert.rejects(run.latest(), /format 3.*Update fgrpo/);
});

Deno.test("the metrics are cut back to the checkpoint, and a torn line is dropped", async () => {
  const lines = [
    '{"stage":"warm-start","step":9,"é":1}\n',
    '{"stage":"rl","step":1}\n',
    '{"stage":"rl","step":2}\n',
  ];
  for (const [step, kept] of [[1, 2], [2, 3]]) {
    using folder = scratch();
    const path = folder.write(lines.join("") + '{"stage":"rl","st', "metrics.jsonl");
    const { log, history } = await StepLog.open(path, { stage: "rl", step });
    log[Symbol.dispose]();
    assert.deepEqual([history.length, readFileSync(path, "utf8")], [kept, lines.slice(0, kept).join("")]);
  }
});
