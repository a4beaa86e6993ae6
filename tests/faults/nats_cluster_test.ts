import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Cluster, generateToken } from "../../runtime/mod.ts";
import { Probe } from "../runtime/actors.ts";
import { Launcher, metricsOf, resultOf, undisturbed } from "../support/launcher.ts";
import { freePorts, outsideNats } from "../support/nats.ts";
import { scratch } from "../support/scratch.ts";

/** Three nodes named "0", "1" and "2" that, as under the Helm chart, neither name each other nor keep streams in memory. */
async function startNodes(token: string) {
  const owned = new AsyncDisposableStack();
  const ports = freePorts(6);
  const routes = ports.slice(3).map((port) => `nats://127.0.0.1:${port}`);
  const nodes = await Promise.all(
    range(3).map(async (node) =>
      owned.use(
        await outsideNats({
          port: ports[node],
          server_name: String(node),
          authorization: { token },
          jetstream: { max_memory_store: 0 },
          cluster: { name: "test", listen: `127.0.0.1:${ports[3 + node]}`, routes, no_advertise: true },
        }),
      )
    ),
  );
  return {
    nodes,
    servers: nodes.flatMap(({ servers }) => servers),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

Deno.test("a cluster that is reached by one URL keeps three copies of a work queue", async () => {
  const token = generateToken();
  await using nats = await startNodes(token);
  const address = { servers: nats.servers.slice(0, 1), token };
  await using cluster = await Cluster.connect(address);
  await cluster.pool(Probe, { name: "work", size: 0 });
  const observer = await connect(address);
  const streams = await (await jetstreamManager(observer)).streams.list().next();
  await observer.close();
  assert.deepEqual(streams.map(({ config }) => config.num_replicas), [3, 3]);
});

Deno.test("a run on three NATS nodes survives the loss of the one that leads its work queue", async () => {
  using folder = scratch();
  const token = generateToken();
  await using nats = await startNodes(token);
  const expected = await undisturbed(folder.path("alone"));
  await using run = new Launcher(folder.path("clustered"), {
    settings: { "cluster.nats": nats.servers, "cluster.dead_after_seconds": 3 },
    holdAt: 11,
    env: { FGRPO_TOKEN: token },
  });
  await run.advanceTo(11);

  const observer = await connect({ servers: nats.servers, token });
  const { cluster } = await (await jetstreamManager(observer)).consumers.info(
    "fgrpo-pool-rollout",
    "members",
  );
  await observer.close();
  assert.equal(cluster?.replicas?.length, 2);

  const advancing = run.advanceTo(18);
  await run.until(() => metricsOf(run.dir).length > 11);
  nats.nodes[Number(cluster.leader)].kill();
  await advancing;

  await run.finish();
  assert.deepEqual(resultOf(run.dir), expected);
});
