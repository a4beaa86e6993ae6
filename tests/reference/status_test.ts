import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { pythonWith } from "../../scripts/python.ts";
import { fgrpo } from "../support/cli.ts";
import { Launcher } from "../support/launcher.ts";
import { scratch } from "../support/scratch.ts";

const DEAD_AFTER_SECONDS = 4;

/** A first step that takes many minutes, so that all of the test falls within it. */
const ENDLESS_STEP = {
  "data.max_train": 6000,
  "pretrain.steps": 0,
  "warm_start.batch_size": 6000,
  "model.width": 768,
  "model.layers": 8,
  "learner.micro_batch_tokens": 512,
  "compute.threads": 1,
  "rollout.actors": 1,
  "cluster.dead_after_seconds": DEAD_AFTER_SECONDS,
};

Deno.test("during a step, status and Python's grpcio get the same answer, and the busy learner counts as alive", async () => {
  const python = await pythonWith(new URL("../../scripts/requirements/grpc_reflection.txt", import.meta.url));
  using folder = scratch();
  await using run = new Launcher(folder.path("run"), { settings: ENDLESS_STEP });
  const before = await run.withActors(1);
  await sleep(2000 * DEAD_AFTER_SECONDS);

  const ours = JSON.parse((await fgrpo(["status", "--run", run.dir, "--json"])).stdout);
  const theirs = JSON.parse(
    await python.run([new URL("./grpc_status.py", import.meta.url), run.endpoints.address]),
  );
  assert.deepEqual([ours.stage, ours.step, ours.pid], ["warm-start", 0, run.pid]);
  assert.deepEqual(
    ours.actors.map(({ pid, state }) => [pid, state]),
    before.actors.map(({ pid }) => [pid, "alive"]),
  );
  assert.deepEqual([theirs.serving, theirs.Check], [true, { status: "SERVING" }]);
  for (const answer of [theirs.GetStatus, theirs.WatchStatus]) {
    assert.deepEqual({ ...answer, elapsedSeconds: 0 }, { ...ours, elapsedSeconds: 0 });
  }
});
