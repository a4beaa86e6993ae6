import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import {
  actorClass,
  ActorDiedError,
  ActorUnavailableError,
  CallTimeoutError,
  Cluster,
  PlacementError,
  RemoteError,
  withOptions,
} from "../../runtime/mod.ts";
import { isRunning, randomBytes, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { Probe } from "./actors.ts";

Deno.test("calls", async (t) => {
  await using cluster = await Cluster.start({ resources: { cpus: 2, gpus: ["4", "7"] } });
  using folder = scratch();
  const farewell = join(folder.dir, "farewell");
  const [probe, wide] = await Promise.all([
    cluster.spawn(Probe, {
      name: "probe",
      role: "test",
      args: [40, farewell],
      env: { COLOUR: "red" },
      gpus: 1,
    }),
    cluster.spawn(actorClass<typeof Probe>(Probe.module, "Probe"), {
      name: "wide",
      concurrency: 3,
      gpus: 0.5,
    }),
  ]);
  const info = (name: string) => cluster.actors().find((actor) => actor.name === name);

  await t.step("an actor is another process, with its arguments and environment", async () => {
    const total: number = await probe.add(2);
    assert.equal(total, 42);
    assert.notEqual((await probe.whoami()).pid, Deno.pid);
    assert.equal(await probe.env("COLOUR"), "red");
    // @ts-expect-error: `add` takes a number.
    void (() => probe.add("2"));
  });

  await t.step("actors see only the GPU they were given, and no more is given than there is", async () => {
    const devices = [await probe.env("CUDA_VISIBLE_DEVICES"), await wide.env("CUDA_VISIBLE_DEVICES")];
    assert.deepEqual(devices, ["4", "7"]);
    await assert.rejects(cluster.spawn(Probe, { gpus: 1 }), PlacementError);
    await assert.rejects(cluster.spawn(Probe, { cpus: 3 }), /needs 3 CPUs, and 2 are free/);
  });

  await t.step("values keep their types", async () => {
    const value = {
      map: new Map([[1n, new Float32Array([0.5])]]),
      nothing: undefined,
      text: "a.b *>\r\n",
      x: NaN,
    };
    assert.deepEqual(await probe.echo(value), value);
  });

  await t.step("a caller's calls run in order, also around one too large for a message", async () => {
    const large = randomBytes(3_000_000);
    const sent = [...range(600), large, ...range(600)];
    await Promise.all(sent.map((value) => probe.note(value)));
    assert.deepEqual(await probe.notes(), sent);
  });

  await t.step("one call runs at a time, unless concurrency allows more", async () => {
    assert.deepEqual(await Promise.all(range(3).map(() => probe.overlap(5))), [1, 1, 1]);
    assert.equal(Math.max(...await Promise.all(range(6).map(() => wide.overlap(100)))), 3);
  });

  await t.step("what a method throws reaches the caller, and the actor lives on", async () => {
    await assert.rejects(probe.fail("no luck"), (error) => {
      assert(error instanceof RemoteError);
      assert.deepEqual([error.remoteName, error.message], ["RangeError", "no luck"]);
      return error.stack!.includes("actors.ts");
    });
    await assert.rejects(probe.unsendable(), /The result of unsendable cannot be sent/);
    await assert.rejects(probe.echo(() => {}), /The arguments of probe.echo cannot be sent/);
    const untyped = probe as unknown as Record<string, () => Promise<void>>;
    for (const name of ["missing", "total", "constructor", "__proto__"]) {
      await assert.rejects(untyped[name](), /has no method/);
    }
    assert.equal(await probe.add(0), 42);
  });

  await t.step("a time-out aborts the running call, and a cancelled call never starts", async () => {
    const controller = new AbortController();
    const running = withOptions(probe, { timeoutMs: 300 }).untilCancelled();
    const waiting = withOptions(probe, { signal: controller.signal }).add(1000);
    const failures = [assert.rejects(running, CallTimeoutError), assert.rejects(waiting, /enough/)];
    await Promise.resolve().then(() => controller.abort(new Error("enough")));
    await Promise.all(failures);
    assert.equal(await probe.add(0), 42);
    assert.equal((await probe.notes()).at(-1), "cancelled");
  });

  await t.step("a quick call's reply does not wait for the blocking call behind it", async () => {
    const gate = join(folder.dir, "gate");
    const [quick, blocking] = [probe.add(0), probe.blockUntil(gate)];
    assert.equal(await quick, 42);
    await Deno.writeTextFile(gate, "");
    await blocking;
  });

  await t.step("the registry shows what an actor reports", async () => {
    await probe.report({ version: 1, device: "cpu" });
    await probe.report({ version: 2 });
    await until(() => info("probe")?.report.version === 2);
    const { role, state, pid, report } = info("probe")!;
    assert.deepEqual([role, state, pid, report.device], ["test", "alive", (await probe.whoami()).pid, "cpu"]);
    await assert.rejects(probe.report({ text: "x".repeat(70_000) }), /above the limit of 65536/);
  });

  await t.step("names are unique in a namespace, and lead to the actor from anywhere", async () => {
    await using other = await Cluster.connect(cluster.address);
    assert.equal(await (await other.actor<Probe>("probe")).add(1), 43);
    assert.equal(await wide.addThrough("probe", -1), 42);
    await assert.rejects(other.spawn(Probe, { name: "probe" }), /The actor name probe is taken/);
    await assert.rejects(other.actor("nobody"), ActorUnavailableError);
    await assert.rejects(other.stop("probe"), InputError);
    for (const name of ["", "a.b", "*", ">", "a b", "x".repeat(65)]) {
      await assert.rejects(other.spawn(Probe, { name }), InputError);
    }
    await using apart = await Cluster.connect(cluster.address, { namespace: "apart" });
    await assert.rejects(apart.actor("probe"), ActorUnavailableError);
  });

  await t.step(
    "of two who claim a name at once one wins, and the name is free when it has gone",
    async () => {
      const rivals = await Promise.all(range(2).map(() => Cluster.connect(cluster.address)));
      const claims = await Promise.allSettled(rivals.map((rival) => rival.expose({}, { name: "prize" })));
      await Promise.all(rivals.map((rival) => rival[Symbol.asyncDispose]()));
      assert.deepEqual(claims.map(({ status }) => status).sort(), ["fulfilled", "rejected"]);
      assert.equal(await (await cluster.expose({ one: () => 1 }, { name: "prize" })).one(), 1);
    },
  );

  await t.step("a reference stands for a large value until it is freed", async () => {
    const bytes = randomBytes(2_500_000);
    const ref = cluster.put(bytes);
    assert.equal(await wide.lengthOf(ref), 2_500_000);
    assert.deepEqual(await cluster.get(ref), bytes);
    cluster.free(ref);
    await assert.rejects(cluster.get(ref), /its owner has freed it/);
  });

  await t.step("a stopped actor finishes its call, is disposed, and frees its GPU", async () => {
    const blocking = probe.block(200, "last");
    await until(() => info("probe")?.report.blocked === "last");
    await cluster.stop(probe);
    assert.equal(isRunning(await blocking), false);
    assert.equal(await Deno.readTextFile(farewell), "disposed");
    assert.equal(info("probe"), undefined);
    await assert.rejects(probe.add(1), ActorDiedError);
    await assert.rejects(cluster.spawn(Probe, { gpus: 1, args: [-1], maxRestarts: 5 }), (error) => {
      return error instanceof InputError && error.message === "The total must not be negative.";
    });
  });
});
