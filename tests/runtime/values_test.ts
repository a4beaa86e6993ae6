/** What can pass between actors: handles, references, errors and streams. */
import assert from "node:assert/strict";
import { ActorUnavailableError, Cluster, RemoteError } from "../../runtime/mod.ts";
import { until } from "../support/runtime.ts";
import { Probe } from "./actors.ts";

Deno.test("between actors", async (t) => {
  await using cluster = await Cluster.start();
  await using other = await Cluster.connect(cluster.address);
  const [a, b] = await Promise.all([
    cluster.spawn(Probe, { name: "a" }),
    cluster.spawn(Probe, { name: "b", args: [40], maxRestarts: 1, maxRetries: 1 }),
  ]);
  const isBlocked = (name, label) =>
    until(() => cluster.actors().find((one) => one.name === name).report.blocked === label);

  await t.step("a handle arrives as a handle, however deep, in arguments and in results", async () => {
    assert.equal(await a.addTo({ others: [b] }, 2), 42);
    const circle = { handles: new Map([["b", b]]), bytes: Uint8Array.of(7), at: new Date(5) };
    circle.self = circle;
    const back = await a.echo(circle);
    assert.equal(await back.self.handles.get("b").add(0), 42);
    assert.deepEqual([back.self === back, back.bytes[0], back.at], [true, 7, new Date(5)]);
    await assert.rejects(a.echo([b, () => {}]), /cannot be sent/);
  });

  await t.step("an error keeps its cause and its fields", async () => {
    const error = await a.failInDetail().catch((error) => error);
    assert.ok(error instanceof RemoteError);
    assert.deepEqual([error.code, error.rows, error.retry], [
      "E_OUTER",
      new Map([[1, 2n]]),
      "[Function: retry]",
    ]);
    const [inner] = error.cause.errors;
    assert.deepEqual([error.cause.remoteName, inner.remoteName, inner.message], [
      "AggregateError",
      "TypeError",
      "inner",
    ]);
  });

  await t.step(
    "an async generator streams at its reader's pace, and ends with the reader's loop",
    async () => {
      for await (const number of a.count(1000)) if (number === 2) break;
      assert.deepEqual(await a.notes(), [1, 2, "ended"]);
      assert.deepEqual(await Array.fromAsync(a.count(3)), [1, 2, 3]);
      await assert.rejects(Array.fromAsync(a.count(3, 2)), /not 2/);
      await assert.rejects(Array.fromAsync(a.add(0)), /no async generator/);
    },
  );

  await t.step("a handle that was looked up has the actor's maxRetries", async () => {
    const [named, { pid }] = [await other.actor("b"), await b.whoami()];
    const retried = named.block(1500, "first try");
    await isBlocked("b", "first try");
    cluster.kill(b);
    assert.notEqual(await retried, pid);
  });

  await t.step("a reference can be read, and freed, by anyone while its owner computes", async () => {
    const ref = await a.put({ rows: new Uint8Array(2_000_000).fill(3) });
    a.block(600_000, "busy").catch(() => {});
    await isBlocked("a", "busy");
    assert.equal((await cluster.get(ref)).rows.at(-1), 3);
    other.free(ref);
    await assert.rejects(other.get(ref), /has freed it/);
  });

  await t.step("a stopped actor has no name, until another takes it", async () => {
    await cluster.stop(a, { graceMs: 0 });
    await assert.rejects(cluster.actor("a"), ActorUnavailableError);
    await until(() => other.expose({ add: () => 7 }, { name: "a" }).catch(() => undefined));
    assert.equal(await (await cluster.actor("a")).add(), 7);
  });
});
