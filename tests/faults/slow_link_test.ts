import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Cluster } from "../../runtime/mod.ts";
import { randomBytes } from "../support/runtime.ts";

const BYTES_PER_MS = 2500;

/** Passes connections on to `port`, and what comes back at a steady rate. */
function throttled(port: number) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const proxy = {
    url: `nats://127.0.0.1:${listener.addr.port}`,
    connections: 0,
    [Symbol.dispose]: () => listener.close(),
  };
  (async () => {
    for await (const client of listener) {
      proxy.connections++;
      const server = await Deno.connect({ hostname: "127.0.0.1", port });
      let due = 0;
      const slowly = new TransformStream({
        async transform(bytes, controller) {
          due = Math.max(due, performance.now() - 5) + bytes.length / BYTES_PER_MS;
          await sleep(Math.max(0, due - performance.now()));
          controller.enqueue(bytes);
        },
      });
      client.readable.pipeTo(server.writable).catch(() => {});
      server.readable.pipeThrough(slowly).pipeTo(client.writable).catch(() => {});
    }
  })();
  return proxy;
}

Deno.test("a broadcast arrives over a link of 2.5 MB/s, which stays up", async () => {
  await using sender = await Cluster.start();
  using link = throttled(Number(new URL(sender.address.servers[0]).port));
  await using far = await Cluster.connect({ ...sender.address, servers: [link.url] });
  using slow = await far.subscribe("weights");
  using fast = await sender.subscribe("weights");
  const { checksum } = await sender.broadcast("weights", 1, randomBytes(30_000_000));
  assert.deepEqual([(await slow.take(1))?.checksum, (await fast.take(1))?.checksum], [checksum, checksum]);
  assert.equal(link.connections, 1);
});
