import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { inspect } from "node:util";
import { Cluster, isLoopback, startNats } from "../../runtime/mod.ts";
import {
  commandAndEnvironment,
  isRunning,
  makeCertificates,
  randomBytes,
  until,
} from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { Probe } from "./actors.ts";

const mistake = (message: RegExp) => ({ name: "InputError", message });

Deno.test("the server wants its token, which shows nowhere, and leaves nothing behind", async () => {
  const server = await startNats();
  const { servers, token } = server.address;
  try {
    assert.match(servers[0], /^nats:\/\/127\.0\.0\.1:\d+$/);
    await assert.rejects(Cluster.connect({ servers }), mistake(/needs a token/));
    await assert.rejects(Cluster.connect({ servers, token: "guess" }), mistake(/refused the token/));
    await assert.rejects(Cluster.connect({ servers, token, tls: {} }), mistake(/does not offer TLS/));
    await assert.rejects(startNats({ port: server.port }), mistake(/is in use/));

    await using cluster = await Cluster.connect(server.address);
    const { pid } = await (await cluster.spawn(Probe)).whoami();
    const listing = [pid, server.pid].map(commandAndEnvironment).join();
    assert(listing.includes("server.conf") && listing.includes("PATH="));
    assert(!(listing + inspect(server) + inspect(cluster)).includes(token!));
  } finally {
    await server[Symbol.asyncDispose]();
  }
  assert.equal(isRunning(server.pid), false);
  await assert.rejects(Cluster.connect(server.address), mistake(/Cannot connect to NATS at nats:\/\/127/));
});

Deno.test("a server that refuses and resets the connection gives an error, and no crash", async () => {
  using server = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const refuse = async () => {
    using socket = await server.accept();
    await socket.write(
      Buffer.from(`INFO {"version":"2.14.0","max_payload":1048576,"auth_required":true}\r\n`),
    );
    // To close with the rest unread resets the connection.
    await socket.read(new Uint8Array(1));
    await socket.write(Buffer.from("-ERR 'Authorization Violation'\r\n"));
  };
  const address = { servers: [`nats://127.0.0.1:${server.addr.port}`], token: "guess" };
  for (let attempt = 0; attempt < 20; attempt++) {
    await Promise.all([refuse(), assert.rejects(Cluster.connect(address), mistake(/refused the token/))]);
  }
});

Deno.test("with TLS, actors work for a client that trusts the authority", async () => {
  using folder = scratch();
  const tls = makeCertificates(folder.dir);
  // As Windows editors save them.
  const saved = (path: string) => "\ufeff" + Deno.readTextFileSync(path).replaceAll("\n", "\r\n");
  for (const path of [tls.cert, tls.key]) Deno.writeTextFileSync(path, saved(path));
  Deno.writeFileSync(tls.ca, Buffer.from(saved(tls.ca), "utf16le"));
  await using server = await startNats({ tls, token: `$a"b\\c#{}` });
  await assert.rejects(Cluster.connect({ ...server.address, tls: undefined }), mistake(/is not trusted/));
  await using cluster = await Cluster.connect(server.address);
  const bytes = randomBytes(2_000_000);
  assert.deepEqual(await (await cluster.spawn(Probe)).echo(bytes), bytes);

  using otherFolder = scratch();
  await using misnamed = await startNats({
    tls: makeCertificates(otherFolder.dir, ["localhost", "127.0.0.2"]),
  });
  await assert.rejects(Cluster.connect(misnamed.address), mistake(/is not trusted.*127.0.0.1/));

  const missing = join(folder.dir, "missing.pem");
  await assert.rejects(
    startNats({ tls: { ...tls, key: missing } }),
    mistake(/Cannot read the TLS key .*missing.pem/),
  );
  await assert.rejects(
    startNats({ tls: { ...tls, cert: tls.ca } }),
    mistake(/the key is not the certificate's/),
  );
});

Deno.test("a TLS connection that falls silent is given up, and made anew", async () => {
  using folder = scratch();
  await using server = await startNats({ tls: makeCertificates(folder.dir), deadAfterMs: 600_000 });
  await using cluster = await Cluster.connect(server.address, { deadAfterMs: 500 });
  Deno.kill(server.pid, "SIGSTOP");
  await until(() => !cluster.connected);
  Deno.kill(server.pid, "SIGCONT");
  await until(() => cluster.connected);
});

Deno.test("loopback is told from other addresses", () => {
  assert(["localhost", "127.0.0.1", "127.8.9.1", "::1", "0:0:0:0:0:0:0:1"].every(isLoopback));
  assert(!["0.0.0.0", "::", "10.0.0.1", "127.0.0.1.example", ""].some(isLoopback));
});
