/** Starts NATS, a computing actor and a stopped one, prints their process ids, and waits to be ended. */
import { Cluster, startNats } from "../../runtime/mod.ts";
import { until } from "../support/runtime.ts";
import { Probe } from "./actors.ts";

const server = await startNats();
const cluster = await Cluster.connect(server.address);
const [busy, stopped] = await Promise.all([cluster.spawn(Probe, { name: "busy" }), cluster.spawn(Probe)]);
const pids = [server.pid, (await busy.whoami()).pid, (await stopped.whoami()).pid];
busy.block(120_000, "for long");
await until(() => cluster.actors().some(({ report }) => report.blocked));
Deno.kill(pids[2], "SIGSTOP");
console.log(JSON.stringify({ pids, port: server.port }));
