import assert from "node:assert/strict";
import type { RunStatus } from "../../monitoring/events.ts";
import { generateToken } from "../../runtime/mod.ts";
import { Background, Launcher, metricsOf, resultOf, undisturbed } from "../support/launcher.ts";
import { makeCertificates } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { Network } from "./namespaces.ts";

/** More tasks a step than actors, so that each actor gets one. */
const SETTINGS = { "train.steps": 24, "train.prompts_per_step": 6, "rollout.prompts_per_task": 1 };

Deno.test("a run spans three hosts with TLS and a token, through a partition that heals", async () => {
  using folder = scratch();
  // This also fetches what the hosts, which have no way out, will need.
  const expected = await undisturbed(folder.path("alone"), SETTINGS);
  await using network = await Network.create(3);
  const home = network.address(0);
  const { cert, key, ca } = makeCertificates(folder.dir, [home]);
  const token = generateToken();
  const on = (host: number, args: string[], given = token) =>
    new Background([...args, "--ca", ca], { FGRPO_TOKEN: given }, network.prefix(host));
  const joining = ["join", "--nats", `tls://${home}:4222`, "--threads", "1"];
  const coordinator = ["--address", `${home}:50051`];

  await using run = new Launcher(folder.path("spread"), {
    settings: {
      ...SETTINGS,
      "rollout.actors": 1,
      "cluster.host": home,
      "cluster.port": 50051,
      "cluster.nats_port": 4222,
      "cluster.tls_cert": cert,
      "cluster.tls_key": key,
      "cluster.tls_ca": ca,
      "cluster.dead_after_seconds": 3,
    },
    holdAt: 10,
    env: { FGRPO_TOKEN: token },
    prefix: network.prefix(0),
  });
  await run.advanceTo(10);
  const advance = (steps: number) => run.advanceTo(metricsOf(run.dir).length + steps);

  const wrong = generateToken();
  const intruders = [
    on(1, joining, wrong),
    on(1, ["scale", "2", ...coordinator], wrong),
    on(1, ["status", ...coordinator], ""),
  ];
  for (const intruder of intruders) assert.match((await intruder.ends(2)).stderr, /token/);

  await using watcher = on(2, ["status", "--watch", "--json", ...coordinator]);
  await using first = on(1, joining);
  await using second = on(2, joining);
  const joinedActors = () => {
    const { actors = [] }: Partial<RunStatus> = JSON.parse(watcher.stdout.split("\n").at(-2) ?? "{}");
    return actors.filter(({ name }) => name !== "learner" && name !== "rollout-0");
  };
  const joinedActorsAre = (...states: string[]) =>
    run.until(() => joinedActors().map(({ state }) => state).sort().join() === states.join());
  const bothSample = async () => {
    const { step } = metricsOf(run.dir).at(-1)!;
    await advance(5);
    await run.until(() => joinedActors().filter(({ weightsVersion }) => weightsVersion > step).length === 2);
  };

  await joinedActorsAre("alive", "alive");
  await bothSample();
  // The joined host has asked for a task, so the next step gives it one that never arrives.
  network.cutOff(1);
  await advance(4);
  await joinedActorsAre("alive", "unavailable");
  network.connect(1);
  await joinedActorsAre("alive", "alive");
  await bothSample();

  const outputs = [await run.finish(), await first.ends(0), await second.ends(0)];
  assert.deepEqual(resultOf(run.dir), expected);
  assert(!(JSON.stringify(outputs) + watcher.stdout).includes(token));
});
