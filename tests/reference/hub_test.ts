import assert from "node:assert/strict";
import { resolveModelFolder } from "../../policy/language/base_model.ts";
import { pythonWithTorch } from "../../scripts/python.ts";
import { filesOf, localHub } from "../support/hub.ts";

const python = await pythonWithTorch();
const SCRIPT = new URL("./python/hub_cache.py", import.meta.url);
const MODEL = { path: "tiny/model", revision: "main" };

Deno.test("huggingface_hub opens our cache offline, and finds nothing wrong with it", async () => {
  await using hub = localHub();
  const folder = await resolveModelFolder({ ...MODEL, download: true });
  const { requests } = hub;
  assert.deepEqual(JSON.parse(await python.run([SCRIPT, MODEL.path])), {
    folder,
    files: [...hub.files.keys()].sort(),
    refs: ["main"],
    warnings: [],
  });
  assert.equal(hub.requests, requests);
});

Deno.test("we open huggingface_hub's cache offline", async () => {
  await using hub = localHub();
  const { folder } = JSON.parse(await python.run([SCRIPT, MODEL.path], { env: { HF_HUB_OFFLINE: "0" } }));
  const { requests } = hub;
  assert.equal(await resolveModelFolder({ ...MODEL, download: false }), folder);
  assert.deepEqual(filesOf(folder), hub.files);
  assert.equal(hub.requests, requests);
});
