import { credentials, makeClientConstructor } from "@grpc/grpc-js";
import { service as healthService } from "grpc-health-check";
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { range } from "../../base/lists.ts";
import { Ranker } from "../../proto/ranker_pb.ts";
import { connectGrpc, GrpcStatus } from "../../runtime/grpc/client.ts";
import { startServer } from "../../serving/server.ts";
import { Background } from "../support/launcher.ts";
import { tinyModel } from "../support/models.ts";
import { makeCertificates, until } from "../support/runtime.ts";
import { refused, scratch } from "../support/scratch.ts";
import { asMessage, begin, countsAt, get, MODEL, post, RANKINGS, REQUESTS, SERVING } from "./support.ts";

const TOKEN = "0123456789abcdef0123";
const [REQUEST] = REQUESTS;

Deno.test("a served item model", async (t) => {
  await using server = await startServer(MODEL, SERVING);
  using client = connectGrpc(Ranker, { address: server.grpc });
  const url = `${server.http}/v1/rank`;

  await t.step("gives concurrent clients of both protocols their own answers, in batches", async () => {
    const answers = await Promise.all([
      ...REQUESTS.map(async (request) => (await post(url, request)).body),
      ...REQUESTS.map((request) => client.rank(asMessage(request))),
    ]);
    assert.ok(new Set(RANKINGS.map(String)).size > 10);
    assert.deepEqual(answers.map(({ ranking }) => ranking), [...RANKINGS, ...RANKINGS]);
    assert.deepEqual(answers.map(({ id }) => id), [...REQUESTS, ...REQUESTS].map(({ id }) => id));
    assert.ok(answers.every((answer) => !answer.repaired && !answer.filled && answer.unknownItems === 0));
    const { answered, batches, pending } = await countsAt(server.http);
    assert.deepEqual([answered, pending], [48, 0]);
    assert.ok(batches < answered);
  });

  await t.step("ranks and counts items that it does not know, and keeps long ids whole", async () => {
    const { body } = await post(
      url,
      '\uFEFF{"history": ["item 1", "new"], "candidates": [12345678901234567891]}',
    );
    assert.deepEqual([body.ranking, body.unknownItems], [["12345678901234567891"], 2]);
  });

  await t.step("says what is wrong with a malformed request", async () => {
    const cases = [
      ["", /not valid JSON/],
      [[REQUEST], /one JSON object/],
      ['{"history": [], "candidates": ["a"', /not valid JSON/],
      ["{'history': [], 'candidates': ['a']}", /not valid JSON/],
      ['{"history": [], "candidates": ["a",]}', /not valid JSON/],
      ['{"history": [], "candidates": ["a"], "top_k": NaN}', /not valid JSON/],
      [`{"relevant": ${"[".repeat(1e5)}${"]".repeat(1e5)}}`, /nested more than 64/],
      [{ ...REQUEST, excludes: ["a"] }, /nothing reads "excludes". Did you mean "exclude"/],
      [{ ...REQUEST, exclude: "a" }, /"exclude" must be a list/],
      [{ ...REQUEST, user: "ann" }, /"user" needs .* --log/],
      [Buffer.from('{"history": [], "candidates": ["Björk"]}', "latin1"), /not UTF-8/],
      [{ history: [], candidate: ["a"] }, /"candidates" is missing. Is "candidate"/],
      [{ history: [], candidates: ["a", "a"] }, /twice/],
      [{ history: [], candidates: range(1001) }, /limit is 1000/],
      [{ query: "Why?", candidates: ["a"] }, /reads only histories/],
    ];
    for (const [request, message] of cases) {
      const { status, body } = await post(url, request);
      assert.equal(status, 400);
      assert.match(body.message, message);
    }
    await assert.rejects(client.rank({}), { code: GrpcStatus.INVALID_ARGUMENT, message: /is empty/ });
    assert.equal((await post(url, REQUEST, { "content-encoding": "gzip" })).status, 415);
    assert.equal((await get(url)).headers.allow, "POST");
    assert.match((await get(`${server.http}/rank`)).body.message, /\/v1\/rank/);
  });

  await t.step("refuses an oversized request without waiting for its end", async () => {
    const announced = begin(url, { headers: { "content-length": 1e9 } });
    const streamed = begin(url);
    streamed.outgoing.write(" ".repeat((4 << 20) + 1));
    for (const { outgoing, reply } of [announced, streamed]) {
      assert.equal((await reply).status, 413);
      outgoing.destroy();
    }
    const query = "x".repeat(5 << 20);
    const whole = await fetch(url, { method: "POST", body: JSON.stringify({ query }) });
    assert.match((await whole.json()).message, /4 MiB/);
    await assert.rejects(client.rank({ query }), { code: GrpcStatus.RESOURCE_EXHAUSTED });
  });

  await t.step("answers no page of another site, rebound or not", async () => {
    const statusWith = async (headers) => (await post(url, REQUEST, headers)).status;
    assert.equal(await statusWith({ host: "shop.example:8080" }), 403);
    assert.equal(await statusWith({ host: "127.0.0.1.example" }), 403);
    assert.equal(await statusWith({ origin: "https://shop.example" }), 403);
    assert.equal(await statusWith({ origin: "null" }), 403);
    assert.equal(await statusWith({ host: "LocalHost:9", authorization: "Bearer any-api-key" }), 200);
    assert.equal(await statusWith({ host: "[::1]:9" }), 200);
  });
});

Deno.test("a model that writes nonsense gives a valid ranking that says so, and status answers meanwhile", async () => {
  await using server = await startServer(tinyModel("qwen3"), SERVING);
  const request = { query: "Which river?", documents: ["town", "river", "flood"] };
  const reply = post(`${server.http}/v1/rerank`, request);
  const counts = await until(async () => {
    const counts = await countsAt(server.http);
    return counts.batches === 1 && counts;
  });
  assert.equal(counts.pending, 1);

  const { results, repaired, filled } = (await reply).body;
  assert.deepEqual([repaired, filled], [true, true]);
  assert.deepEqual(
    results.toSorted((a, b) => a.index - b.index),
    range(3).map((index) => ({ index, relevance_score: 0, source: "fill" })),
  );
  assert.equal((await countsAt(server.http)).filled, 1);
});

Deno.test("with a token and TLS, both protocols need the token, and health does not", async () => {
  using folder = scratch();
  const tls = makeCertificates(folder.dir);
  await using server = await startServer(MODEL, { ...SERVING, token: TOKEN, tls });
  using client = Deno.createHttpClient({ caCerts: [Deno.readTextFileSync(tls.ca)] });
  const ask = async (path, options = {}) => {
    const response = await fetch(server.http + path, { client, ...options });
    return { status: response.status, ...await response.json() };
  };
  const rank = (headers) => ask("/v1/rank", { method: "POST", body: JSON.stringify(REQUEST), headers });
  assert.equal((await ask("/health")).status, "serving");
  assert.equal((await ask("/v1/status")).status, 401);
  assert.equal((await rank({})).status, 401);
  assert.equal((await rank({ authorization: `Bearer ${TOKEN}0` })).status, 401);
  assert.equal((await rank({ authorization: `Basic ${btoa(`user:${TOKEN}`)}` })).status, 401);
  assert.equal((await rank({ authorization: `bearer ${TOKEN}` })).status, 200);
  assert.deepEqual((await rank({ authorization: `Bearer ${TOKEN}` })).ranking, RANKINGS[0]);

  using stranger = connectGrpc(Ranker, { address: server.grpc, tls });
  using friend = connectGrpc(Ranker, { address: server.grpc, tls, token: TOKEN });
  await assert.rejects(stranger.rank(asMessage(REQUEST)), { code: GrpcStatus.UNAUTHENTICATED });
  assert.deepEqual((await friend.rank(asMessage(REQUEST))).ranking, RANKINGS[0]);
});

Deno.test("a server that could not listen safely says so before it looks for the model", async () => {
  using taken = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const { port } = taken.addr;
  await refused(startServer("absent", { ...SERVING, host: "0.0.0.0" }), /needs a token/);
  await refused(startServer("absent", { ...SERVING, grpcPort: port }), /is in use/);
  await refused(startServer("absent", { ...SERVING, port, grpcPort: port }), /are both/);
  await refused(startServer("absent", { ...SERVING, tls: { cert: "absent", key: "absent" } }), /certificate/);
});

Deno.test("at SIGTERM, the command answers the request under way, takes no new one, and exits with 0", async () => {
  await using command = new Background(["serve", "--model", MODEL, "--port", "0"]);
  const [, http] = await command.until(() => /HTTP +(\S+)\ngRPC/.exec(command.stdout));
  const idle = await fetch(`${http}/health`);
  assert.deepEqual(await idle.json(), { status: "serving" });
  const { outgoing, reply } = begin(`${http}/v1/rank`, { headers: { expect: "100-continue" } });
  await new Promise((resolve) => outgoing.once("continue", resolve));

  command.kill("SIGTERM");
  await until(() => get(`${http}/health`).then(() => false, () => true));
  outgoing.end(JSON.stringify(REQUEST));
  assert.deepEqual((await reply).body.ranking, RANKINGS[0]);
  await command.ends(0);
});

Deno.test("Prometheus can scrape the counts, and a health watch does not hold up a stop", async () => {
  await using server = await startServer(MODEL, SERVING);
  await post(`${server.http}/v1/rank`, REQUEST);
  const scraped = await (await fetch(`${server.http}/metrics`)).text();
  for (const line of ["answered_total 1", "turned_away_total 0", "pending 0", "latency_seconds_count 1"]) {
    assert.ok(scraped.includes(`\nfgrpo_serve_${line}\n`), line);
  }

  const health = new (makeClientConstructor(healthService, "Health"))(
    server.grpc,
    credentials.createInsecure(),
  );
  const watch = health.watch({ service: "" })[Symbol.asyncIterator]();
  assert.equal((await watch.next()).value.status, "SERVING");
  const stopped = server[Symbol.asyncDispose]();
  assert.deepEqual(await Array.fromAsync(watch), [{ status: "NOT_SERVING" }]);
  await stopped;
  health.close();
});
