import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import { range } from "../../base/lists.ts";
import {
  actorClass,
  ActorDiedError,
  type ActorEvent,
  ActorUnavailableError,
  Cluster,
  startNats,
  withOptions,
} from "../../runtime/mod.ts";
import { Probe } from "../runtime/actors.ts";
import { isRunning, until } from "../support/runtime.ts";

const deadAfterMs = 1500;

/** The scenarios spend their time waiting, so they wait together. */
Deno.test("restarts", async () => {
  const events: ActorEvent[] = [];
  await using cluster = await Cluster.start({ deadAfterMs, onEvent: (event) => events.push(event) });
  const causes = (name: string) =>
    events.filter(({ actor }) => actor === name).map((e) => `${e.kind}: ${e.cause}`);

  async function unavailableWhileRestartsLastThenDead() {
    const probe = await cluster.spawn(Probe, { name: "mortal", args: [5], maxRestarts: 2 });
    await probe.add(1);
    await assert.rejects(probe.exit(3), ActorUnavailableError);
    assert.equal(await probe.add(1), 6, "a call made meanwhile waits, and the state starts anew");
    await probe.throwLater("stray").catch(() => {});
    await until(() => causes("mortal").length === 2);
    await assert.rejects(probe.crash(), ActorDiedError);
    await assert.rejects(probe.add(1), /The actor mortal is dead: it was killed by SIGKILL/);
    assert.match(
      causes("mortal").join("\n"),
      /^restarting: exited with code 3\nrestarting: failed: .*stray.*\ndead: was killed by SIGKILL$/,
    );
    assert.match((await cluster.ended(probe)).message, /SIGKILL/);
  }

  async function retriedCallsSurviveACrashInOrder() {
    const probe = await cluster.spawn(Probe, { maxRestarts: 2, maxRetries: 1 });
    assert.deepEqual(await Promise.all([probe.crashOnce(), probe.add(1), probe.add(2)]), ["survived", 1, 3]);
    await assert.rejects(withOptions(probe, { maxRetries: 0 }).crash(), ActorUnavailableError);
  }

  async function aFrozenActorIsReplaced() {
    const probe = await cluster.spawn(Probe, { name: "frozen", maxRestarts: 1, maxRetries: 1 });
    const { pid } = await probe.whoami();
    Deno.kill(pid, "SIGSTOP");
    assert.equal((await probe.whoami()).restarts, 1);
    assert.deepEqual(causes("frozen"), ["restarting: stopped answering"]);
    assert.equal(isRunning(pid), false);
  }

  async function aSlowActorIsNotTakenForDead() {
    const probe = await cluster.spawn(Probe, { name: "slow" });
    await probe.block(2 * deadAfterMs);
    assert.deepEqual(causes("slow"), []);
  }

  async function aMissingClassIsNamed() {
    await assert.rejects(cluster.spawn(actorClass(Probe.module, "Prob")), /actors.ts exports no class Prob/);
  }

  await Promise.all([
    unavailableWhileRestartsLastThenDead(),
    retriedCallsSurviveACrashInOrder(),
    aFrozenActorIsReplaced(),
    aSlowActorIsNotTakenForDead(),
    aMissingClassIsNamed(),
  ]);
});

Deno.test("calls run once each and in order while NATS is killed and frozen, and no actor is blamed", async () => {
  const causes: string[] = [];
  await using server = await startNats({ deadAfterMs, onRestart: (cause) => causes.push(cause) });
  await using cluster = await Cluster.connect(server.address, { deadAfterMs });
  const probe = await cluster.spawn(Probe);
  const calls: Promise<number>[] = [];
  for (const signal of ["SIGKILL", "SIGSTOP"] as const) {
    for (const index of range(40)) {
      calls.push(probe.add(1));
      if (index === 20) Deno.kill(server.pid, signal);
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
    await Promise.all(calls);
  }
  assert.deepEqual(await Promise.all(calls), range(80).map((index) => index + 1));
  assert.deepEqual(causes, ["the NATS server was killed by SIGKILL", "the NATS server stopped answering"]);
});

Deno.test("a launcher that computes for long stretches does not take its NATS server for frozen", async () => {
  const causes: string[] = [];
  await using _server = await startNats({ deadAfterMs: 400, onRestart: (cause) => causes.push(cause) });
  for (const _ of range(30)) {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150);
    await setImmediate();
  }
  await new Promise((resolve) => setTimeout(resolve, 100));
  assert.deepEqual(causes, []);
});
