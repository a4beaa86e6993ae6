import assert from "node:assert/strict";
import { join } from "node:path";
import { startNats } from "../../runtime/mod.ts";
import { fgrpo } from "../support/cli.ts";
import { Background, Launcher } from "../support/launcher.ts";
import { scratchFolder, tinyModel } from "../support/models.ts";
import { makeCertificates } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";

Deno.test("over TLS, a host joins with a copy of the base model, is refused with another, and may leave", async () => {
  using folder = scratch();
  using copy = scratchFolder(tinyModel("qwen3"));
  const { ca, cert, key } = makeCertificates(folder.dir);
  const tokenFile = folder.write("a-token-of-the-users-own\r\n", "secret");
  const settings = {
    ...{ "model.path": tinyModel("qwen3"), "pretrain.steps": 0, "warm_start.steps": 0, "train.steps": 3 },
    ...{
      "rollout.actors": 1,
      "rollout.grammar": true,
      "rollout.group_size": 2,
      "reward.slate_cap": 2,
      "reward.rank_cap": 1,
    },
    ...{ "data.max_validation": 2, "data.max_test": 2 },
    ...{
      "cluster.tls_cert": cert,
      "cluster.tls_key": key,
      "cluster.tls_ca": ca,
      "cluster.token_file": tokenFile,
    },
  };
  await using run = new Launcher(join(folder.dir, "run"), { settings, holdAt: 1 });
  await run.advanceTo(1);
  const joining = ["join", "--nats", run.endpoints.nats[0], "--ca", ca, "--token-file", tokenFile, "--model"];

  assert.equal((await fgrpo(["status", "--address", run.endpoints.address])).code, 1);
  assert.equal((await fgrpo(["status", "--address", run.endpoints.address, "--ca", ca])).code, 0);
  const other = await fgrpo([...joining, tinyModel("llama")]);
  assert.equal(other.code, 2, other.stderr);
  assert.match(other.stderr, /model/);

  await using joined = new Background([...joining, copy.path]);
  await run.status(({ actors }) => actors.filter(({ state }) => state === "alive").length === 3);
  await run.advanceTo(2);
  joined.kill("SIGINT");
  assert.match((await joined.ends(0)).stderr, /Left the run/);
  await run.finish();
});

Deno.test("a host that has joined stays for the same run's resume, and leaves when another run takes its place", async () => {
  using folder = scratch();
  await using nats = await startNats();
  const env = { FGRPO_TOKEN: nats.address.token! };
  const settings = { "cluster.nats": nats.address.servers, "rollout.actors": 1 };
  await using first = new Launcher(folder.path("run"), { settings, env, holdAt: 12 });
  await first.advanceTo(12);
  await using joined = new Background(["join", "--nats", nats.address.servers[0]], env);
  await first.withActors(2);

  await using intruder = new Launcher(folder.path("intruder"), { settings, env });
  assert.match((await intruder.ends(2)).stderr, /Another run named "fgrpo".*cluster\.name/);

  await first[Symbol.asyncDispose]();
  await using second = new Launcher(first.dir, { settings, env, resume: true, holdAt: 12 });
  await second.withActors(2);
  await second.advanceTo(18);
  await second.status(({ actors }) =>
    actors.some(({ name, weightsVersion }) =>
      name !== "learner" && name !== "rollout-0" && weightsVersion > 4
    )
  );

  await second[Symbol.asyncDispose]();
  await using other = new Launcher(folder.path("other"), {
    settings: { ...settings, seed: 2 },
    env,
    holdAt: 10,
  });
  assert.match((await joined.ends(1)).stderr, /Another run has taken the place/);
  await other.finish();
});
