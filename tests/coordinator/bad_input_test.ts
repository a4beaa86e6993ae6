import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { RemoteRun } from "../../coordinator/cluster/remote.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { train } from "../../coordinator/train.ts";
import { fgrpo } from "../support/cli.ts";
import { SMOKE } from "../support/launcher.ts";
import { refused, scratch } from "../support/scratch.ts";

Deno.test("bad settings are refused before the run's folder is made", async () => {
  using folder = scratch();
  using busy = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const { port } = busy.addr;
  const junk = folder.write("not a certificate", "junk.pem");
  const cases: [string[], RegExp][] = [
    [[`cluster.port=${port}`], new RegExp(`cluster\\.port: .*${port}`)],
    [[`cluster.nats_port=${port}`], /cluster\.nats_port: /],
    [["cluster.host=0.0.0.0"], /beyond loopback, which needs a token/],
    [[`cluster.token_file=${folder.write("abc", "short")}`], /16 to 512/],
    [[`cluster.tls_cert=${junk}`], /go together/],
    [[`cluster.tls_cert=${junk}`, `cluster.tls_key=${junk}`], /not a PEM certificate/],
    [["rollout.devices=[0]"], /uses no GPU/],
    [[`data.dir=${folder.dir}`], /train\.jsonl is missing/],
  ];
  const out = join(folder.dir, "run");
  for (const [overrides, pattern] of cases) {
    await refused(async () => train(await loadConfig(SMOKE, overrides), { out }), pattern);
    assert.ok(!existsSync(out));
  }
});

Deno.test("a folder that holds anything a run would replace is left as it is", async () => {
  const config = await loadConfig(SMOKE);
  for (
    const [name, pattern] of [["run.json", /already holds a run/], [
      "config.toml",
      /already holds config\.toml/,
    ]] as const
  ) {
    using folder = scratch();
    const path = folder.write("mine", name);
    await refused(train(config, { out: folder.dir }), pattern);
    assert.deepEqual([readdirSync(folder.dir), readFileSync(path, "utf8")], [[name], "mine"]);
  }
  using folder = scratch();
  await refused(train(config, { out: folder.write("", "file") }), /cannot be written as a folder/);
  await refused(train(config, { out: folder.dir, resume: true }), /holds no run to resume/);
  folder.write('{"format": 99}', "run.json");
  await refused(train(config, { out: folder.dir, resume: true }), /format 99.*Update fgrpo/);
});

Deno.test("a run whose NATS server is not there leaves its folder free for the next try", async () => {
  using folder = scratch();
  const closed = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  closed.close();
  const config = await loadConfig(SMOKE, [`cluster.nats=["127.0.0.1:${closed.addr.port}"]`]);
  await refused(train(config, { out: join(folder.dir, "run") }), /NATS/);
  assert.deepEqual(readdirSync(folder.dir), []);
});

Deno.test("a secret in a NATS address is refused without being repeated", async () => {
  const url = "nats://hunter2hunter2hunter2@127.0.0.1:4222";
  for (const args of [["join", "--nats", url], ["cluster", "--set", `cluster.nats=["${url}"]`]]) {
    const { code, stderr } = await fgrpo(args);
    assert.equal(code, 2);
    assert.match(stderr, /FGRPO_TOKEN/);
    assert.doesNotMatch(stderr, /hunter2/);
  }
});

Deno.test("status says when it is pointed at no run", async () => {
  using folder = scratch();
  await refused(RemoteRun.find({ run: folder.dir }), /holds no run/);
  await refused(RemoteRun.find({ address: "nowhere" }), /HOST:PORT/);
  const { code, stderr } = await fgrpo(["status"], { cwd: folder.dir });
  assert.deepEqual([code, stderr], [
    2,
    "error: There is no run in ./runs. Name one with --run or --address.\n",
  ]);
});
