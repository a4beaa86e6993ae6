import assert from "node:assert/strict";
import { readdirSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Launcher, resultOf, undisturbed } from "../support/launcher.ts";
import { scratch } from "../support/scratch.ts";

function system(program: string, ...args: string[]) {
  const { success, stderr } = new Deno.Command(program, { args }).outputSync();
  assert.ok(success, `${program} failed (this test needs root): ${new TextDecoder().decode(stderr)}`);
}

Deno.test("a run that cannot heal stops with its cause, and resumes to the same model", async (t) => {
  using folder = scratch();
  const expected = await undisturbed(join(folder.dir, "calm"));
  const resumed = async (dir: string) => {
    await using run = new Launcher(dir, { resume: true });
    assert.doesNotMatch((await run.finish()).stderr, /damaged/);
    assert.deepEqual(resultOf(dir), expected);
  };

  await t.step("a learner that keeps dying", async () => {
    await using run = new Launcher(join(folder.dir, "dying"), {
      holdAt: 13,
      settings: { "cluster.max_attempts": 2 },
    });
    await run.advanceTo(13);
    for (const deaths of [0, 1, 2]) {
      const { actors: [learner] } = await run.status(({ actors: [{ restarts, state }] }) =>
        restarts === deaths && state === "alive"
      );
      Deno.kill(learner.pid, "SIGKILL");
    }
    assert.match((await run.ends(1)).stderr, /learner died 3 times after rl step 5.*SIGKILL/);
    await resumed(run.dir);
  });

  await t.step("a full disk", async () => {
    const disk = join(folder.dir, "disk");
    Deno.mkdirSync(disk);
    system("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk);
    using _mounted = { [Symbol.dispose]: () => system("umount", "--lazy", disk) };
    await using run = new Launcher(join(disk, "run"), { holdAt: 13 });
    await run.advanceTo(13);
    const checkpoints = readdirSync(join(run.dir, "checkpoints"));
    const { bavail, bsize } = statfsSync(disk);
    // Enough is left for a checkpoint to begin, but not to end.
    writeFileSync(join(disk, "ballast"), new Uint8Array(bavail * bsize - 60_000));
    rmSync(`${run.dir}.gate`);
    assert.match((await run.ends(1)).stderr, /no space left on device[^]*--resume/i);
    assert.deepEqual(readdirSync(join(run.dir, "checkpoints")), checkpoints);
    rmSync(join(disk, "ballast"));
    await resumed(run.dir);
  });
});
