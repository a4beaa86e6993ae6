import assert from "node:assert/strict";
import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fgrpo } from "../support/cli.ts";
import {
  Background,
  descendants,
  Launcher,
  metricsOf,
  resultOf,
  SMOKE,
  undisturbed,
} from "../support/launcher.ts";
import { isRunning, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";

const GONE_MS = 15_000;

async function endWith(run: Launcher, signal: Deno.Signal) {
  const processes = descendants(run.pid);
  const port = Number(run.endpoints.nats[0].split(":").at(-1));
  assert.ok(processes.length >= 3);
  run.kill(signal);
  await until(() => processes.every(({ pid }) => !isRunning(pid)), GONE_MS);
  Deno.listen({ hostname: "127.0.0.1", port }).close();
  return await run.exited;
}

Deno.test("one seed gives one model, whatever happens to the run", async (t) => {
  using folder = scratch();
  const at = (name: string) => join(folder.dir, name);
  const expected = await undisturbed(at("one"), { "rollout.actors": 1 });

  await t.step("another seed gives another", async () => {
    const other = await undisturbed(at("other"), { "rollout.actors": 1, seed: 2 });
    assert.notEqual(other.model, expected.model);
  });

  await t.step("with three actors", async () => {
    assert.deepEqual(await undisturbed(at("three"), { "rollout.actors": 3 }), expected);
  });

  await t.step("with actors added and removed by scale, by edits and by join", async () => {
    const config = folder.write(readFileSync(SMOKE, "utf8"), "edited.toml");
    await using run = new Launcher(at("elastic"), { config, holdAt: 10 });
    await run.advanceTo(10);
    assert.equal((await fgrpo(["scale", "3", "--run", run.dir])).code, 0);
    await run.withActors(3);
    await run.advanceTo(12);

    const edit = (path: string, from: string, to: string) =>
      writeFileSync(path, readFileSync(path, "utf8").replace(from, to));
    edit(config, "[rollout]", "[rollout]\nactors = many");
    await run.until(() => run.stderr.includes("was ignored"));
    edit(config, "many", "2");
    await run.withActors(2);
    edit(join(run.dir, "config.toml"), "actors = 2", "actors = 1");
    await run.withActors(1);

    const nats = ["join", "--nats", run.endpoints.nats[0]];
    assert.equal((await fgrpo(nats, { env: { FGRPO_TOKEN: "not-the-token-of-this-run" } })).code, 2);
    await using joined = new Background([...nats, "--token-file", join(run.dir, "token")]);
    await run.withActors(2);
    await run.advanceTo(16);
    await run.status(({ actors }) =>
      actors.some(({ name, weightsVersion }) => /-[\da-f]{6}$/.test(name) && weightsVersion >= 4)
    );
    await run.finish();
    assert.match((await joined.ends(0)).stderr, /The run has ended/);
    assert.deepEqual(resultOf(run.dir), expected);
  });

  await t.step("with an actor, the learner and NATS killed", async () => {
    await using run = new Launcher(at("killed"), { holdAt: 10 });
    for (const [lines, victim] of [[10, "rollout-0"], [13, "learner"], [16, "NATS server"]] as const) {
      await run.advanceTo(lines);
      const { actors, natsPid } = await run.withActors(2);
      Deno.kill(actors.find(({ name }) => name === victim)?.pid ?? natsPid, "SIGKILL");
      await run.until(() => run.stderr.includes(`${victim} was killed by SIGKILL; restarting it`));
    }
    assert.match((await run.finish()).stderr, /new learner goes on from rl step 3/);
    assert.deepEqual(resultOf(run.dir), expected);
  });

  await t.step("after Ctrl-C, SIGKILL and a damaged checkpoint, each followed by --resume", async () => {
    const dir = at("resumed");
    await using first = new Launcher(dir, { holdAt: 9 });
    await first.advanceTo(9);
    const interrupted = await endWith(first, "SIGINT");
    assert.equal(interrupted.code, 1);
    assert.match(interrupted.stderr, /Interrupted\.\n.*fgrpo cluster --out \S+ --resume/);

    const refused = await fgrpo(["cluster", "--out", dir, "--resume", "--set", "train.learning_rate=0.5"]);
    assert.equal(refused.code, 2);
    assert.match(refused.stderr, /train\.learning_rate was \S+ and is now 0\.5/);

    await using second = new Launcher(dir, { resume: true, holdAt: 16, settings: { "rollout.actors": 1 } });
    await second.advanceTo(16);
    assert.match((await endWith(second, "SIGKILL")).stderr, /resumed after rl step 1/);
    assert.match((await fgrpo(["status", "--run", dir])).stderr, /does not answer.*--resume/);

    truncateSync(join(dir, "checkpoints/3-rl-0000000006/trainer.json"), 5);
    await using third = new Launcher(dir, { resume: true });
    assert.match((await third.finish()).stderr, /resumed after rl step 3[^]*3-rl-0000000006 is damaged/);
    assert.deepEqual(resultOf(dir), expected);
  });
});

Deno.test("with overlap, groups are as stale as allowed, and a resumed run equals an unbroken one", async () => {
  using folder = scratch();
  const settings = { "train.max_staleness": 2 };
  const expected = await undisturbed(join(folder.dir, "unbroken"), settings);
  const lines = metricsOf(join(folder.dir, "unbroken")).slice(8);
  assert.deepEqual(lines.map(({ staleness }) => staleness), [0, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2]);

  const dir = join(folder.dir, "broken");
  await using first = new Launcher(dir, { settings, holdAt: 15 });
  await first.advanceTo(15);
  await endWith(first, "SIGKILL");
  await using second = new Launcher(dir, { settings: { ...settings, "rollout.actors": 1 }, resume: true });
  await second.finish();
  assert.deepEqual(resultOf(dir), expected);
});
