import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { cpSync, existsSync, readdirSync, statSync } from "node:fs";
import { join, relative } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { withEnvironment } from "../../../compute/environment.ts";
import { loadConfig } from "../../../coordinator/config.ts";
import { train } from "../../../coordinator/train.ts";
import { openPretrained, resolveModelFolder } from "../../../policy/language/base_model.ts";
import { ModelCache } from "../../../storage/hub/cache.ts";
import { resolveHubModel } from "../../../storage/hub/resolve.ts";
import { filesOf, localHub, TOKEN } from "../../support/hub.ts";
import { tinyModel } from "../../support/models.ts";
import { refused } from "../../support/scratch.ts";

const MODEL = tinyModel("llama");
const WANTED = { path: "tiny/model", revision: "main", download: true };
const CACHED = { ...WANTED, download: false };
const ENCODER = { id: "tiny/model", key: "model.encoder", revision: "main", download: true };
const WEIGHTS = "model.safetensors";
const ORIGINAL = filesOf(MODEL);
const CHECKSUM = createHash("sha256").update(ORIGINAL.get(WEIGHTS)).digest("hex");

const bytes = (text) => new TextEncoder().encode(text);
const names = (hub) => hub.sent.map(([name]) => name);
const starts = (hub) => hub.sent.filter(([name]) => name === WEIGHTS).map(([, from]) => from);
const partials = (hub) => readdirSync(join(hub.cache, "blobs")).filter((name) => name.includes("."));
const partialOf = (checksum = CHECKSUM) => new ModelCache("tiny/model").partialBlob(checksum);
const keepPartial = (hub, content, path = partialOf()) =>
  hub.folder.write(content, relative(hub.folder.dir, path));

async function until(condition) {
  while (!condition()) await sleep(5);
}

Deno.test("a hub id is fetched only on request, once, and then comes from the cache", async () => {
  await using hub = localHub();
  await refused(resolveModelFolder(CACHED), /^model\.path: .*model\.download=true/);
  await withEnvironment(
    { HF_HUB_OFFLINE: "1" },
    () => refused(resolveModelFolder(WANTED), /hub, unset HF_HUB_OFFLINE\.$/),
  );
  assert.equal(hub.requests, 0);

  const [folder, twin] = await Promise.all([resolveModelFolder(WANTED), resolveModelFolder(WANTED)]);
  assert.equal(twin, folder);
  assert.equal((await openPretrained(folder)).fingerprint, (await openPretrained(MODEL)).fingerprint);
  assert.deepEqual(names(hub).sort(), [...ORIGINAL.keys()].sort());

  const { requests } = hub;
  for (const model of [CACHED, WANTED, { ...CACHED, revision: hub.commit }]) {
    assert.equal(await resolveModelFolder(model), folder);
  }
  assert.equal(hub.requests, requests);
});

Deno.test("the cache has Hugging Face's layout, where Hugging Face's variables put it", async () => {
  await using hub = localHub();
  const folder = await resolveModelFolder({ ...WANTED, revision: "refs/pr/1" });
  assert.equal(folder, join(hub.cache, "snapshots", hub.commit));
  assert.equal(Deno.readTextFileSync(join(hub.cache, "refs/refs/pr/1")), hub.commit);
  assert.equal(Deno.readLinkSync(join(folder, WEIGHTS)), `../../blobs/${CHECKSUM}`);

  for (
    const [variables, cache] of [
      [{ HF_HUB_CACHE: hub.folder.path("a") }, "a"],
      [{ HF_HOME: "${FGRPO_CACHE}/b" }, "fgrpo/b/hub"],
      [{ HF_HOME: "", XDG_CACHE_HOME: hub.folder.path("c") }, "c/huggingface/hub"],
    ]
  ) {
    const found = await withEnvironment(variables, () => resolveModelFolder(WANTED));
    assert.equal(found, hub.folder.path(`${cache}/models--tiny--model/snapshots/${hub.commit}`));
  }
});

Deno.test("an encoder's files are fetched, and no weights that are never read", async () => {
  const wanted = ["config.json", "modules.json", "sentence_bert_config.json", "1_Pooling/config.json"];
  wanted.push("vocab.txt", "tokenizer.json", WEIGHTS);
  const others = ["onnx/model.onnx", "openvino/model.bin", "pytorch_model.bin", "model.fp16.safetensors"];
  await using hub = localHub(new Map([...wanted, ...others].map((name) => [name, bytes(`"${name}"`)])));
  const checked = [];
  const folder = await resolveHubModel(ENCODER, { check: (...given) => checked.push(given) });
  assert.deepEqual(checked, [["config.json", "tiny/model/config.json"]]);
  assert.deepEqual(names(hub).sort(), wanted.sort());
  for (const name of wanted) assert.equal(Deno.readTextFileSync(join(folder, name)), `"${name}"`);
});

Deno.test("a sharded model counts as cached only with every shard", async () => {
  await using hub = localHub();
  hub.files.delete(WEIGHTS);
  hub.files.set(
    `${WEIGHTS}.index.json`,
    bytes('{"weight_map": {"a": "1.safetensors", "b": "2.safetensors"}}'),
  );
  hub.files.set("1.safetensors", bytes("one")).set("2.safetensors", bytes("two"));
  const shard = join(await resolveModelFolder(WANTED), "2.safetensors");
  Deno.removeSync(Deno.realPathSync(shard));
  await refused(resolveModelFolder(CACHED), /only in part/);
  await resolveModelFolder(WANTED);
  assert.equal(Deno.readTextFileSync(shard), "two");
});

Deno.test("an unsupported model is refused from its config.json alone", async () => {
  await using hub = localHub();
  hub.files.set("config.json", bytes('{"model_type": "gpt2"}'));
  await refused(
    resolveModelFolder(WANTED),
    /tiny\/model\/config\.json: "model_type" = "gpt2" is not supported/,
  );
  assert.deepEqual(names(hub), ["config.json"]);
});

Deno.test("a run's signal stops a stalled download, and the next try goes on from its bytes", async () => {
  await using hub = localHub();
  hub.body = (name, content) =>
    name === WEIGHTS
      ? new ReadableStream({ start: (stream) => stream.enqueue(content.slice(0, 999)) })
      : content;
  const abort = new AbortController();
  const config = await loadConfig(undefined, ["model.path=tiny/model", "model.download=true"]);
  const run = train(config, { out: hub.folder.path("run"), signal: abort.signal });
  await Promise.race([run, until(() => statSync(partialOf(), { throwIfNoEntry: false })?.size === 999)]);
  abort.abort(new Error("Interrupted."));
  await assert.rejects(run, /^Error: Interrupted\.$/);
  await refused(resolveModelFolder(CACHED), /only in part/);

  hub.body = (_name, content) => content;
  assert.deepEqual(filesOf(await resolveModelFolder(WANTED)), ORIGINAL);
  assert.deepEqual(starts(hub), [0, 999]);
  assert.deepEqual(partials(hub), []);
});

Deno.test("a download waits for another program's lock, until its signal aborts", async () => {
  await using hub = localHub();
  using lock = Deno.openSync(hub.folder.write("", `home/hub/.locks/models--tiny--model/${CHECKSUM}.lock`));
  lock.lockSync(true);
  const abort = new AbortController();
  const waiting = resolveModelFolder(WANTED, abort.signal);
  await until(() => existsSync(join(hub.cache, ".no_exist", hub.commit, "1_Pooling/config.json")));
  await sleep(150);
  abort.abort(new Error("Interrupted."));
  await assert.rejects(waiting, /^Error: Interrupted\.$/);
  assert.deepEqual(starts(hub), []);
});

Deno.test("a connection that keeps breaking is resumed while it makes progress", async () => {
  await using hub = localHub();
  const half = Math.ceil(ORIGINAL.get(WEIGHTS).length / 2);
  hub.body = (name, content) => name === WEIGHTS ? content.slice(0, half) : content;
  hub.ranges = false;
  await assert.rejects(resolveModelFolder(WANTED), /broke off after \d+ of \d+ bytes\. Run again/);
  hub.ranges = true;
  assert.deepEqual(filesOf(await resolveModelFolder(WANTED)), ORIGINAL);
  assert.deepEqual(starts(hub), [0, 0, half]);
});

Deno.test("kept bytes do no harm if they are wrong or stale, or the server ignores ranges", async () => {
  const weights = ORIGINAL.get(WEIGHTS);
  for (
    const [kept, ranges, expected] of [
      [bytes("wrong"), true, [5, 0]],
      [weights.slice(0, 5), false, [0]],
      [weights, true, []],
      [new Uint8Array(weights.length + 1), true, [0]],
    ]
  ) {
    await using hub = localHub();
    hub.ranges = ranges;
    keepPartial(hub, kept);
    keepPartial(hub, "of an earlier commit", partialOf("a".repeat(64)));
    assert.deepEqual(filesOf(await resolveModelFolder(WANTED)), ORIGINAL);
    assert.deepEqual([starts(hub), partials(hub)], [expected, []]);
  }
});

Deno.test("a damaged download is never cached, and the next try fetches only what is missing", async () => {
  await using hub = localHub();
  hub.body = (name, content) => name === WEIGHTS ? content.toReversed() : content;
  await assert.rejects(resolveModelFolder(WANTED), /safetensors arrived damaged/);
  await refused(resolveModelFolder(CACHED), /only in part/);
  assert.deepEqual(partials(hub), []);

  hub.body = (_name, content) => content;
  assert.deepEqual(filesOf(await resolveModelFolder(WANTED)), ORIGINAL);
  assert.equal(names(hub).filter((name) => name === "tokenizer.json").length, 1);
});

Deno.test("another program's snapshot is used as it is, and completed when downloads are allowed", async () => {
  await using hub = localHub();
  const snapshot = join(hub.cache, "snapshots", hub.commit);
  cpSync(MODEL, snapshot, { recursive: true });
  hub.folder.write(hub.commit, "home/hub/models--tiny--model/refs/main");
  hub.files.set("modules.json", bytes("[]"));
  assert.equal(await resolveModelFolder(CACHED), snapshot);
  assert.equal(hub.requests, 0);
  assert.equal(await withEnvironment({ HF_TOKEN: "expired" }, () => resolveModelFolder(WANTED)), snapshot);
  assert.equal(await resolveModelFolder(WANTED), snapshot);
  assert.deepEqual(names(hub), ["modules.json"]);
});

Deno.test("the saved token is used, and does not follow a redirect to another server", async () => {
  for (const file of ["home/token", "elsewhere"]) {
    await using hub = localHub();
    Deno.env.delete("HF_TOKEN");
    await refused(resolveModelFolder(WANTED), /401.*HF_TOKEN/);
    const path = hub.folder.write(`\uFEFF${TOKEN}\r\n`, file);
    if (file === "elsewhere") Deno.env.set("HF_TOKEN_PATH", path);
    await resolveModelFolder(WANTED);
    assert.deepEqual(hub.storageSaw, [null]);
  }
});

Deno.test("a wrong name, revision, token, endpoint or cache is the user's to mend", async () => {
  await using hub = localHub();
  const resolve = (changes, variables = {}) =>
    withEnvironment(variables, () => resolveHubModel({ ...ENCODER, ...changes }, { check() {} }));
  await refused(resolve({ id: "tiny/none" }), /tiny\/none.*404.*Check model\.encoder/);
  await refused(resolve({ id: "../../none" }), /^model\.encoder: there is no folder/);
  await refused(resolve({ revision: "../main" }), /^model\.revision: "\.\.\/main" is not/);
  await refused(resolve({}, { HF_TOKEN: "hf_a\nhf_b" }), /^HF_TOKEN does not hold(?!.*hf_a)/);
  await refused(resolve({}, { HF_ENDPOINT: "127.0.0.1:1" }), /^HF_ENDPOINT is not a URL/);
  await refused(resolve({}, { HF_HUB_CACHE: hub.folder.write("a file") }), /Set HF_HUB_CACHE/);
  hub.files.delete(WEIGHTS);
  await refused(resolve({}), /no weights in safetensors/);
});

Deno.test("another host's partial file is neither continued nor removed, until it is abandoned", async () => {
  await using hub = localHub();
  const [live, dead] = ["0000abcd.", ""].map((host) =>
    keepPartial(hub, "12345", join(hub.cache, "blobs", `${CHECKSUM}.${host}incomplete`))
  );
  Deno.utimeSync(dead, 0, 0);
  assert.deepEqual(filesOf(await resolveModelFolder(WANTED)), ORIGINAL);
  assert.deepEqual([starts(hub), Deno.readTextFileSync(live), existsSync(dead)], [[0], "12345", false]);
});

Deno.test("a busy hub is asked again when it says, five times at most", async () => {
  await using hub = localHub();
  const busy = (status, headers = { "retry-after": "0" }) => new Response(null, { status, headers });
  hub.refusals = Array.from({ length: 6 }, () => busy(429));
  await assert.rejects(resolveModelFolder(WANTED), /the hub answered 429/);
  assert.equal(hub.requests, 6);

  hub.refusals = [busy(429, { ratelimit: '"api";r=0;t=300', "retry-after": "0" })];
  const abort = new AbortController();
  const waiting = resolveModelFolder(WANTED, abort.signal);
  await until(() => hub.requests === 7);
  await sleep(100);
  abort.abort(new Error("Interrupted."));
  await assert.rejects(waiting, /^Error: Interrupted\.$/);
  assert.equal(hub.requests, 7);

  hub.refusals = [busy(429), busy(503)];
  assert.deepEqual(filesOf(await resolveModelFolder(WANTED)), ORIGINAL);
});

Deno.test("a gated model, whose checksums are masked, gets the hint about the token", async () => {
  await using hub = localHub();
  hub.gated = true;
  await withEnvironment(
    { HF_TOKEN: "" },
    () => refused(resolveModelFolder(WANTED), /gated model needs HF_TOKEN/),
  );
});
