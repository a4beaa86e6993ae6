import assert from "node:assert/strict";
import { Client, credentials } from "@grpc/grpc-js";
import { Buffer } from "node:buffer";
import { setTimeout as sleep } from "node:timers/promises";
import { InputError } from "../../base/errors.ts";
import { connectGrpc, GrpcError, GrpcStatus } from "../../runtime/grpc/client.ts";
import { isRunning, makeCertificates, randomBytes, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { one, openStreams, serve, Tape, token } from "./tape.ts";

const hasCode = (code: GrpcStatus) => (error: unknown) => error instanceof GrpcError && error.code === code;

/** One exchange in bytes spelled out by hand, as a client without our descriptors would make it. */
async function rawCall(address: string, path: string, request: number[]): Promise<Buffer> {
  const client = new Client(address, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  const call = client.makeBidiStreamRequest(path, (bytes: Buffer) => bytes, (bytes) => bytes);
  call.end(Buffer.from(request));
  return Buffer.concat(await call.toArray().finally(() => client.close()));
}

Deno.test("gRPC carries single messages and streams, and errors keep their meaning", async () => {
  await using server = await serve();
  using client = connectGrpc(Tape, { address: server.address, token });
  const value = randomBytes(6_000_000);
  assert.deepEqual((await client.echo({ value })).value, value);
  assert.deepEqual(await Array.fromAsync(client.repeat(one(3)), ({ value }) => value[0]), [0, 1, 2]);
  assert.equal((await client.count([one(1), { value }, one(1)])).value[0], 3);
  await assert.rejects(client.fail(one(0)), { code: GrpcStatus.INVALID_ARGUMENT, message: "bad" });
  await assert.rejects(client.fail(one(1)), { code: GrpcStatus.NOT_FOUND, message: "gone" });
  await assert.rejects(client.fail(one(2)), { code: GrpcStatus.INTERNAL, message: "oops" });
  await assert.rejects(Array.fromAsync(client.repeat({ value: Uint8Array.of(2, 1) })), /tape torn/);
});

Deno.test("a stream ends on both sides when either leaves", async () => {
  const server = await serve();
  using client = connectGrpc(Tape, { address: server.address, token });
  for await (const _ of client.repeat(one(0))) break;
  await until(() => openStreams === 0);

  const controller = new AbortController();
  await assert.rejects(async () => {
    for await (const _ of client.repeat(one(0), { signal: controller.signal })) {
      controller.abort(new Error("enough"));
    }
  }, /enough/);
  await assert.rejects(
    Array.fromAsync(client.repeat(one(0), { timeoutMs: 50 })),
    hasCode(GrpcStatus.DEADLINE_EXCEEDED),
  );

  let closing;
  await assert.rejects(async () => {
    for await (const _ of client.repeat(one(0))) closing ??= server[Symbol.asyncDispose]();
  }, GrpcError);
  await closing;
  await assert.rejects(client.echo(one(1)), hasCode(GrpcStatus.UNAVAILABLE));

  await using _successor = await serve({ port: server.port });
  await until(() => client.echo(one(7)).then(({ value }) => value[0] === 7, () => false));
});

Deno.test("a server that died unnoticed is unavailable to the next call", async () => {
  for (const kind of ["single", "stream"]) {
    const args = ["run", "-A", "--no-check", import.meta.resolve("./tape.ts")];
    await using server = new Deno.Command(Deno.execPath(), { args, stdout: "piped" }).spawn();
    let address = "";
    for await (address of server.stdout.pipeThrough(new TextDecoderStream())) break;
    using client = connectGrpc(Tape, { address: address.trim(), token });
    await client.echo(one(1));
    await sleep(20);
    server.kill("SIGKILL");
    // The event loop must not turn, so that the client writes to the socket before it reads its end.
    while (isRunning(server.pid));
    await assert.rejects(
      kind === "single" ? client.echo(one(1)) : Array.fromAsync(client.repeat(one(1))),
      { code: GrpcStatus.UNAVAILABLE },
    );
  }
});

Deno.test("a closing server lets calls finish, and does not wait for idle clients", async () => {
  const server = await serve({ drainMs: 3_600_000 });
  using idle = connectGrpc(Tape, { address: server.address, token });
  using busy = connectGrpc(Tape, { address: server.address, token });
  await idle.echo(one(1));
  let closing;
  async function* requests() {
    yield one(1);
    await busy.echo(one(1));
    closing = server[Symbol.asyncDispose]();
    await new Promise((resolve) => setTimeout(resolve, 100));
    yield one(2);
  }
  assert.equal((await busy.count(requests())).value[0], 2);
  await closing;
});

Deno.test("only open methods work without the token, and nothing works with a wrong one", async () => {
  await using server = await serve();
  using anonymous = connectGrpc(Tape, { address: server.address });
  using wrong = connectGrpc(Tape, { address: server.address, token: "sesam" });
  const refused = hasCode(GrpcStatus.UNAUTHENTICATED);
  assert.equal((await anonymous.echo(one(1))).value[0], 1);
  await assert.rejects(anonymous.fail(one(0)), refused);
  await assert.rejects(anonymous.count([one(0)]), refused);
  await assert.rejects(Array.fromAsync(anonymous.repeat(one(1))), refused);
  await assert.rejects(wrong.echo(one(1)), refused);
  await assert.rejects(serve({ host: "0.0.0.0", token: undefined }), /beyond loopback, needs a token/);
});

Deno.test("health and reflection answer", async () => {
  await using server = await serve();
  const serving = [0x08, 1];
  assert.deepEqual([...await rawCall(server.address, "/grpc.health.v1.Health/Check", [])], serving);
  const reflect = (request: number[]) =>
    rawCall(server.address, "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", request);
  const listServices = [0x3a, 0];
  const fileWithSymbol = [0x22, 9, ...Buffer.from("test.Tape")];
  assert((await reflect(listServices)).includes("test.Tape"));
  const files = await reflect(fileWithSymbol);
  assert(files.includes("Repeat") && files.includes("DoubleValue"), "the file comes with its imports");
});

Deno.test("a message above the limit fails at once, with its size", async () => {
  await using server = await serve({ maxMessageBytes: 1000 });
  using client = connectGrpc(Tape, { address: server.address, token });
  await assert.rejects(client.echo({ value: new Uint8Array(2000) }), {
    code: GrpcStatus.RESOURCE_EXHAUSTED,
    message: /2003/,
  });
});

Deno.test("with TLS, a client needs to trust the authority", async () => {
  using folder = scratch();
  using otherFolder = scratch();
  const tls = makeCertificates(folder.dir, ["127.0.0.1", "localhost"]);
  const other = makeCertificates(otherFolder.dir, ["127.0.0.2", "localhost"]);
  await using server = await serve({ tls });
  for (const address of [server.address, `localhost:${server.port}`]) {
    using client = connectGrpc(Tape, { address, token, tls: { ca: tls.ca } });
    const value = randomBytes(3_000_000);
    assert.deepEqual((await client.echo({ value })).value, value);
  }
  for (const trust of [undefined, {}, { ca: other.ca }]) {
    using client = connectGrpc(Tape, { address: server.address, token, tls: trust });
    await assert.rejects(client.echo(one(1)), hasCode(GrpcStatus.UNAVAILABLE));
  }
  await using misnamed = await serve({ tls: other });
  using client = connectGrpc(Tape, { address: misnamed.address, token, tls: { ca: other.ca } });
  await assert.rejects(client.echo(one(1)), /127.0.0.1 is not in the cert's list/);
  await assert.rejects(serve({ tls: { cert: tls.cert, key: other.key } }), InputError);
});

Deno.test("idle peers say goodbye without touching freed memory", async () => {
  // With this, glibc overwrites what is freed, so that a later use crashes for sure.
  const env = { MALLOC_PERTURB_: "165" };
  const args = ["test", "-A", "--no-check", "--filter", "either leaves", import.meta.filename!];
  const { success, signal } = await new Deno.Command(Deno.execPath(), { args, env }).output();
  assert(success, `ended by ${signal}`);
});

Deno.test("a port in use and a bad address are the user's to mend", async () => {
  await using server = await serve();
  await assert.rejects(serve({ port: server.port }), { name: "InputError", message: /is in use/ });
  for (const address of ["", "localhost", "http://localhost:1", "localhost:70000"]) {
    assert.throws(() => connectGrpc(Tape, { address }), InputError);
  }
});
