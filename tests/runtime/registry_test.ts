import assert from "node:assert/strict";
import { ActorUnavailableError, Cluster } from "../../runtime/mod.ts";
import { Link } from "../../runtime/nats/link.ts";
import { PROTOCOL, publishRecord, recordOf } from "../../runtime/record.ts";
import { until } from "../support/runtime.ts";

Deno.test("an actor on another host", async (t) => {
  const settings = { namespace: "far", deadAfterMs: 200 };
  await using server = await Cluster.start();
  await using cluster = await Cluster.connect(server.address, settings);
  await using host = await Link.open({ ...settings, address: server.address });
  const record = (name: string) =>
    recordOf({ name, instance: name, role: "", pool: "", restarts: 0, state: "alive" });
  const stateOf = (name: string) => cluster.actors().find((actor) => actor.name === name)?.state;

  await t.step("that falls silent is unavailable, not dead, and is forgotten in the end", async () => {
    const heartbeats = host.beats.on(() => publishRecord(host, record("quiet")));
    await until(() => stateOf("quiet") === "alive");
    const quiet = await cluster.actor<{ ping(): void }>("quiet");
    heartbeats[Symbol.dispose]();
    await assert.rejects(quiet.ping(), ActorUnavailableError);
    assert.equal(stateOf("quiet"), "unavailable");
    await until(() => stateOf("quiet") === undefined);
  });

  await t.step("that speaks a newer protocol is refused", async () => {
    using _heartbeats = host.beats.on(() =>
      publishRecord(host, { ...record("newer"), protocol: PROTOCOL + 1 })
    );
    await until(() => stateOf("newer"));
    await assert.rejects(cluster.actor("newer"), { name: "InputError", message: /same release/ });
  });
});
