import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../base/lists.ts";
import { Child } from "../../runtime/child.ts";
import { generateToken } from "../../runtime/mod.ts";
import { natsServerPath } from "../../runtime/nats/binary.ts";
import { Launcher, metricsOf, resultOf, undisturbed } from "../support/launcher.ts";
import { scratch } from "../support/scratch.ts";

function freePorts(count: number): number[] {
  using listeners = new DisposableStack();
  return range(count).map(() => listeners.use(Deno.listen({ hostname: "127.0.0.1", port: 0 })).addr.port);
}

/** Three NATS nodes on loopback, named "0", "1" and "2". */
async function startNodes(token: string) {
  const owned = new AsyncDisposableStack();
  const folder = owned.use(scratch());
  const program = await natsServerPath();
  const ports = freePorts(6);
  const routes = ports.slice(3).map((port) => `nats://127.0.0.1:${port}`);
  const nodes = range(3).map((node) => {
    const config = {
      server_name: String(node),
      listen: `127.0.0.1:${ports[node]}`,
      authorization: { token },
      jetstream: { store_dir: join(folder.dir, String(node)) },
      cluster: { name: "test", listen: `127.0.0.1:${ports[3 + node]}`, routes },
    };
    const args = ["--config", folder.write(JSON.stringify(config, null, 2), `${node}.conf`)];
    const child = new Child(program, { args, stdin: "null", stderr: "null" });
    owned.defer(async () => {
      child.kill();
      await child.exited;
    });
    return child;
  });
  const servers = ports.slice(0, 3).map((port) => `nats://127.0.0.1:${port}`);
  return { nodes, servers, [Symbol.asyncDispose]: () => owned.disposeAsync() };
}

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
