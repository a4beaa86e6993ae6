import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import type { ServerResponse } from "node:http";
import { connect } from "node:net";
import { Feed } from "../../monitoring/feed.ts";
import { Monitor } from "../../monitoring/monitor.ts";
import { parseConfig } from "../../policy/config.ts";
import { makeCertificates, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { DISGUISED_LOOPBACK, get, metricsOf, monitored, REPORT, rlStep, TOKEN } from "./fake_run.ts";

const basic = (pair: string) => `Basic ${btoa(pair)}`;

Deno.test("on loopback, the page needs the token of its address or the run's, and the metrics only a local name", async () => {
  await using run = await monitored();
  assert.match(run.url, /^http:\/\/127\.0\.0\.1:\d+\/\?token=\w{48}$/);
  assert.equal((await get(run.url)).status, 200);
  for (const path of ["", "events", "?token=", "?token=wrong", `?token=${TOKEN}`]) {
    const { status, body } = await get(run.bare + path);
    assert.equal(status, 401, path);
    assert.match(body, /^Open the address that the run printed/);
  }
  for (const host of ["localhost:9", "LOCALHOST", "127.0.0.1:8080", "[::1]:80"]) {
    assert.equal((await get(`${run.bare}metrics`, { headers: { host } })).status, 200, host);
  }
  for (
    const host of ["other.test", "127.0.0.1.other.test:80", "localhost.other.test", "localhost:1@other.test"]
  ) {
    for (const path of ["", "events", "metrics"]) {
      const { status, headers } = await get(run.bare + path, { headers: { host } });
      assert.deepEqual([status, headers["www-authenticate"]], [403, undefined], host);
    }
  }
  const proxied = { host: "other.test", authorization: `Bearer ${TOKEN}` };
  assert.equal((await get(run.bare, { headers: proxied })).status, 200);
});

Deno.test("beyond loopback it speaks TLS, and only the token opens it, as a bearer token or a password", async () => {
  using folder = scratch();
  const tls = makeCertificates(folder.dir);
  await using run = await monitored({ config: { monitoring: { host: DISGUISED_LOOPBACK } }, tls });
  const ca = await Deno.readTextFile(tls.ca);
  const ask = (path: string, authorization: string) =>
    get(run.bare + path, { ca, headers: { authorization } });
  assert.match(run.url, /^https:/);
  for (const right of [`Bearer ${TOKEN}`, basic(`anyone:${TOKEN}`), basic(`:${TOKEN}`)]) {
    assert.equal((await ask("", right)).status, 200, right);
  }
  for (const wrong of ["", "Bearer", "Basic", "Basic ???", `Bearer ${TOKEN}x`, basic(`${TOKEN}:`), TOKEN]) {
    for (const path of ["", "events", "metrics"]) {
      const { status, headers } = await ask(path, wrong);
      assert.deepEqual([status, headers["www-authenticate"]], [401, 'Basic realm="fgrpo"'], wrong);
    }
  }
});

Deno.test("it can only be read, and its page may load nothing", async () => {
  await using run = await monitored();
  const policy = String((await get(run.url)).headers["content-security-policy"]);
  assert.match(
    policy,
    /^default-src 'none'; script-src 'sha256-[^' ]+'; style-src 'sha256-[^' ]+';.*frame-ancestors 'none'/,
  );
  assert.equal((await get(run.url, { method: "POST" })).status, 405);
  assert.equal((await get(`${run.bare}token${new URL(run.url).search}`)).status, 404);
  assert.equal((await get(`${run.bare}events${new URL(run.url).search}`, { method: "HEAD" })).status, 200);
});

Deno.test("before the run starts there is a page to wait on, and no metrics", async () => {
  await using monitor = await Monitor.open(parseConfig({}), { token: TOKEN });
  assert.equal((await get(monitor.url!)).status, 200);
  assert.equal((await get(new URL("metrics", monitor.url).href)).status, 503);
});

Deno.test("an open page gets the last view, and a silent client does not hold up the end", async () => {
  await using run = await monitored();
  const silent = connect(Number(new URL(run.url).port), "127.0.0.1").on("error", () => {});
  await once(silent, "connect");
  silent.resume().write("GET / HT");
  const events = await fetch(`${run.bare}events${new URL(run.url).search}`);
  await run.monitor.finish(REPORT);
  await Promise.all([run.monitor[Symbol.asyncDispose](), once(silent, "close")]);
  assert.equal(JSON.parse((await events.text()).trim().split("\ndata: ").at(-1)!).state, "finished");
  await assert.rejects(get(run.url), /ECONNREFUSED/);
});

Deno.test("nothing queues for a page that does not read", async () => {
  const viewer = (writableNeedDrain: boolean) => {
    const got: string[] = [];
    const methods = { writeHead() {}, write: (text: string) => got.push(text) };
    return Object.assign(new EventEmitter(), { got, writableNeedDrain, ...methods });
  };
  const [slow, quick] = [viewer(true), viewer(false)];
  const feed = new Feed(() => "view");
  for (const one of [slow, quick]) feed.add(one as unknown as ServerResponse);
  await until(() => quick.got.includes("data: view\n\n"));
  for (const one of [slow, quick]) one.emit("close");
  assert.ok(!slow.got.includes("data: view\n\n"));
});

Deno.test("Prometheus gets the latest step, totals since the run began, validations and actors", async () => {
  await using run = await monitored({ start: { history: [rlStep(1), rlStep(2)] } });
  run.monitor.step(rlStep(3, { applied: false }));
  run.monitor.validation({ stage: "rl", step: 3, metrics: metricsOf(0.5) });
  const { body, headers } = await get(`${run.bare}metrics`);
  assert.match(String(headers["content-type"]), /^text\/plain; version=0\.0\.4/);
  for (
    const line of [
      'fgrpo_stage{stage="rl"} 1',
      'fgrpo_stage{stage="test"} 0',
      "fgrpo_planned_steps 8",
      'fgrpo_steps_total{stage="rl"} 3',
      'fgrpo_last_slate_reward{stage="rl"} 0.375',
      'fgrpo_last_applied{stage="rl"} 0',
      'fgrpo_examples_total{stage="rl"} 48',
      'fgrpo_learner_wait_seconds_total{stage="rl"} 0.75',
      'fgrpo_validation{stage="rl",metric="ndcg@5"} 0.5',
      'fgrpo_actor_up{actor="rollout-0",role="rollout"} 0',
      'fgrpo_actor_restarts_total{actor="rollout-0",role="rollout"} 2',
    ]
  ) assert.ok(body.split("\n").includes(line), line);
});
