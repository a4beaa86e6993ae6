import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { generateToken } from "../../runtime/mod.ts";
import { Background, descendants, Launcher, metricsOf, resultOf, undisturbed } from "../support/launcher.ts";
import { freePorts } from "../support/nats.ts";
import { scratch } from "../support/scratch.ts";

const SETTINGS = { "checkpoint.every": 1000, "validation.every": 4, "rollout.actors": 1 };

Deno.test("one command serves every attempt, and a preemption loses no finished step and no joined host", async () => {
  using folder = scratch();
  const expected = await undisturbed(folder.path("calm"), SETTINGS);
  const [dir, [port], env] = [folder.path("run"), freePorts(1), { FGRPO_TOKEN: generateToken() }];
  const attempt = (holdAt) =>
    new Launcher(dir, { resume: true, holdAt, env, settings: { ...SETTINGS, "cluster.nats_port": port } });
  const lastCheckpoint = () => readdirSync(join(dir, "checkpoints")).sort().at(-1);

  await using joined = new Background(["join", "--nats", `nats://127.0.0.1:${port}`, "--threads", "1"], env);
  await joined.until(() => joined.stderr.includes("Waiting up to 300 s"));

  await using first = attempt(11);
  await first.advanceTo(11);
  await first.withActors(2);
  first.kill("SIGTERM");
  await first.ends(1);
  assert.equal(lastCheckpoint(), "3-rl-0000000003");

  // Slurm signals every process of the job.
  await using second = attempt(14);
  await second.advanceTo(14);
  const job = descendants(second.pid);
  second.kill("SIGTERM");
  for (const { pid } of job) await Promise.try(() => Deno.kill(pid, "SIGTERM")).catch(() => {});
  await second.ends(1);
  assert.equal(lastCheckpoint(), "3-rl-0000000006");
  assert.equal(metricsOf(dir).length, 14);

  await using last = attempt(16);
  await last.withActors(2);
  await last.finish();
  assert.match((await joined.ends(0)).stderr, /The run has ended/);
  assert.deepEqual(resultOf(dir), expected);
});
