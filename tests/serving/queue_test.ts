import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Ranker } from "../../proto/ranker_pb.ts";
import { connectGrpc, GrpcStatus } from "../../runtime/grpc/client.ts";
import { Batcher } from "../../serving/batcher.ts";
import { listenGrpc } from "../../serving/grpc.ts";
import { listenHttp } from "../../serving/http.ts";
import { RankService } from "../../serving/service.ts";
import { until } from "../support/runtime.ts";
import { asMessage, begin, get, LOOPBACK, post, REQUESTS } from "./support.ts";

const [REQUEST] = REQUESTS;

/** The real queue before a model that answers only once it is let go. */
function heldService(maxPending: number) {
  const gate = Promise.withResolvers<void>();
  const seen: string[] = [];
  const batcher = new Batcher(1, async ([{ example: { id } }]) => {
    seen.push(id);
    await gate.promise;
    return [{ id, repaired: false, filled: false }];
  });
  const service = new RankService({ info: { fields: [] }, rank: batcher.add.bind(batcher) }, maxPending);
  const pending = (count: number) => until(() => service.status.requests.pending === count);
  return { service, seen, pending, release: gate.resolve };
}

Deno.test("batches keep the order of arrival and their size, and one that fails spares the next", async () => {
  const batches = [];
  const batcher = new Batcher(3, (items) => {
    batches.push(items);
    return items.includes(4)
      ? Promise.reject(new Error("broken"))
      : Promise.resolve(items.map((n) => n * 10));
  });
  const results = await Promise.all(range(7).map((n) => batcher.add(n).catch(({ message }) => message)));
  assert.deepEqual(batches, [[0, 1, 2], [3, 4, 5], [6]]);
  assert.deepEqual(results, [0, 10, 20, "broken", "broken", "broken", 60]);
  assert.equal(await batcher.add(7), 70);
});

Deno.test("a full queue turns clients away, and a client that leaves gives up its place", async () => {
  const { service, seen, pending, release } = heldService(3);
  await using http = await listenHttp(service, LOOPBACK);
  await using grpc = await listenGrpc(service, LOOPBACK);
  using client = connectGrpc(Ranker, { address: grpc.address });
  const url = `${http.address}/v1/rank`;

  const first = post(url, { ...REQUEST, id: "first" });
  await until(() => seen.length === 1);
  const leaving = new AbortController();
  const overHttp = begin(url, { signal: leaving.signal });
  overHttp.outgoing.end(JSON.stringify(REQUEST));
  const left = Promise.allSettled([overHttp.reply, client.rank(asMessage(REQUEST), leaving)]);
  await pending(3);

  const { status, headers } = await post(url, REQUEST);
  assert.deepEqual([status, headers["retry-after"]], [503, "1"]);
  await assert.rejects(client.rank(asMessage(REQUEST)), { code: GrpcStatus.UNAVAILABLE, message: /full/ });
  assert.equal((await get(`${http.address}/health`)).status, 200);

  leaving.abort();
  await Promise.all([left, pending(1)]);
  release();
  assert.equal((await first).status, 200);
  assert.equal((await post(url, { ...REQUEST, id: "last" })).status, 200);
  assert.deepEqual(seen, ["first", "last"]);
});

Deno.test("large requests fill the queue by their size, whichever of their keys is large", async () => {
  const { service, pending, release } = heldService(1000);
  await using http = await listenHttp(service, LOOPBACK);
  await using grpc = await listenGrpc(service, LOOPBACK);
  using client = connectGrpc(Ranker, { address: grpc.address });
  const large = "x".repeat(999_000);
  const pool = (fields) => range(4).map((id) => ({ id: `c${id}`, ...fields }));
  const sends = [
    () => post(`${http.address}/v1/rank`, { history: [], candidates: pool({ text: large }) }),
    () => post(`${http.address}/v1/rank`, { history: [], candidates: pool({ note: large }) }),
    () => post(`${http.address}/v1/rank`, { history: pool({ text: large }), candidates: ["a"] }),
    () => client.rank({ candidates: pool({ fieldsJson: JSON.stringify({ note: large }) }) }),
  ];
  const admitted = range(16).map((at) => sends[at % 4]());
  await pending(16);
  assert.equal((await sends[1]()).status, 503);
  await assert.rejects(sends[3](), { code: GrpcStatus.UNAVAILABLE });
  release();
  await Promise.all(admitted);
  assert.equal((await sends[1]()).status, 200);
});

Deno.test("a stop waits for a gRPC call under way, but for no request beyond its grace", async () => {
  const { service, pending, release } = heldService(3);
  const http = await listenHttp(service, { ...LOOPBACK, drainMs: 500 });
  const grpc = await listenGrpc(service, LOOPBACK);
  using client = connectGrpc(Ranker, { address: grpc.address });
  const cutOff = assert.rejects(post(`${http.address}/v1/rank`, REQUEST));
  const answer = client.rank(asMessage(REQUEST));
  await pending(2);

  const stopped = grpc[Symbol.asyncDispose]();
  await Promise.all([http[Symbol.asyncDispose](), cutOff]);
  release();
  assert.equal((await answer).id, REQUEST.id);
  await stopped;
});
