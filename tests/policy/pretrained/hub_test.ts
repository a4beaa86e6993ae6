import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { join } from "node:path";
import { openPretrained, resolveModelFolder } from "../../../policy/pretrained/folder.ts";
import { scratchFolder, tinyModel } from "../../support/models.ts";

const MODEL = tinyModel("qwen3");
const WANTED = { path: "tiny/qwen3", revision: "main", download: true };

function listing(path: string, bytes: Uint8Array) {
  const oid = createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");
  const lfs = { oid: createHash("sha256").update(bytes).digest("hex"), size: bytes.length };
  return { type: "file", path, size: bytes.length, oid, ...path.endsWith(".safetensors") && { lfs } };
}

/** A hub on loopback with one private model, and an empty cache. */
function localHub() {
  const files = new Map(
    [...Deno.readDirSync(MODEL)].map(({ name }) => [name, Deno.readFileSync(join(MODEL, name))]),
  );
  for (const name of ["pytorch_model.bin", "../model.safetensors"]) files.set(name, Uint8Array.of(1));
  const hub = { requests: 0, sent: [] as string[], spoil: (_name: string): boolean => false };
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, ({ url, headers }) => {
    hub.requests++;
    const { pathname } = new URL(url);
    if (headers.get("authorization") !== "Bearer hf_test") return new Response(null, { status: 401 });
    if (pathname === "/api/models/tiny/qwen3/tree/main") {
      return Response.json([...files].map(([name, bytes]) => listing(name, bytes)));
    }
    const name = pathname.replace("/tiny/qwen3/resolve/main/", "");
    const bytes = files.get(name);
    if (!bytes) return new Response(null, { status: 404 });
    if (headers.get("range") === "bytes=0-0") {
      const range = { "content-range": `bytes 0-0/${bytes.length}`, "etag": "1" };
      return new Response(bytes.slice(0, 1), { status: 206, headers: range });
    }
    hub.sent.push(name);
    return new Response(hub.spoil(name) ? bytes.slice(0, -1) : bytes);
  });
  const cache = scratchFolder();
  const env = {
    HF_ENDPOINT: `http://127.0.0.1:${server.addr.port}/`,
    HF_TOKEN: "hf_test",
    FGRPO_CACHE: cache.path,
  };
  const before = Object.keys(env).map((key) => [key, Deno.env.get(key)] as const);
  for (const [key, value] of Object.entries(env)) Deno.env.set(key, value);
  return Object.assign(hub, {
    async [Symbol.asyncDispose]() {
      for (const [key, value] of before) {
        value === undefined ? Deno.env.delete(key) : Deno.env.set(key, value);
      }
      await server.shutdown();
      cache[Symbol.dispose]();
    },
  });
}

Deno.test("a hub id is fetched only on request, once, and then comes from the cache", async () => {
  await using hub = localHub();
  await assert.rejects(
    resolveModelFolder({ ...WANTED, download: false }),
    /InputError.*model\.download=true/,
  );
  assert.equal(hub.requests, 0);

  const [folder, twin] = await Promise.all([resolveModelFolder(WANTED), resolveModelFolder(WANTED)]);
  assert.equal(twin, folder);
  assert.equal((await openPretrained(folder)).fingerprint, (await openPretrained(MODEL)).fingerprint);
  assert.deepEqual(hub.sent.toSorted(), [...Deno.readDirSync(MODEL)].map(({ name }) => name).sort());

  const { requests } = hub;
  assert.equal(await resolveModelFolder({ ...WANTED, download: false }), folder);
  assert.equal(hub.requests, requests);
});

Deno.test("a damaged download is never cached, and the next try fetches only what is missing", async () => {
  await using hub = localHub();
  hub.spoil = (name) => name.endsWith(".safetensors");
  await assert.rejects(resolveModelFolder(WANTED), /safetensors arrived damaged/);
  await assert.rejects(resolveModelFolder({ ...WANTED, download: false }), /nor in the cache/);

  hub.spoil = () => false;
  await openPretrained(await resolveModelFolder(WANTED));
  assert.equal(hub.sent.filter((name) => name === "tokenizer.json").length, 1);
});

Deno.test("an unknown model, a refused token and a path that is no hub id are the user's to mend", async () => {
  await using _hub = localHub();
  await assert.rejects(resolveModelFolder({ ...WANTED, path: "tiny/none" }), /InputError.*tiny\/none.*404/);
  await assert.rejects(resolveModelFolder({ ...WANTED, path: "../../none" }), /InputError.*no folder/);
  Deno.env.delete("HF_TOKEN");
  await assert.rejects(resolveModelFolder(WANTED), /InputError.*401.*HF_TOKEN/);
});
