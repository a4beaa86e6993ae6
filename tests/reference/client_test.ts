import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import {
  CLIENT_FOLDER,
  GENERATED_PACKAGE,
  generatePython,
  pythonForClient,
} from "../../scripts/generate_python.ts";
import { pythonWith } from "../../scripts/python.ts";
import { startServer } from "../../serving/server.ts";
import { saveShop } from "../serving/shop.ts";
import { saveEvidenceModel } from "../support/evidence_model.ts";
import { Launcher } from "../support/launcher.ts";
import { makeCertificates } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";

const SCRIPT = new URL("./use_clients.py", import.meta.url);
const SERVING = {
  host: "127.0.0.1",
  port: 0,
  drainMs: 1000,
  backend: "cpu",
  threads: 1,
  maxQueue: 64,
} as const;
const TOKEN = "0123456789abcdef0123";

const python = await pythonForClient();

async function use(...args: string[]) {
  const env = { PYTHONPATH: CLIENT_FOLDER, FGRPO_TOKEN: "", no_proxy: "127.0.0.1" };
  return JSON.parse(await python.run([SCRIPT, ...args], { env, signal: AbortSignal.timeout(240_000) }));
}

Deno.test("the Python client's generated modules are those of proto/", async () => {
  using folder = scratch();
  await generatePython(folder.dir);
  const filesIn = (root: string) =>
    readdirSync(join(root, GENERATED_PACKAGE)).filter((name) => !name.startsWith("__")).sort()
      .map((name) => [name, readFileSync(join(root, GENERATED_PACKAGE, name), "utf8")]);
  assert.deepEqual(filesIn(CLIENT_FOLDER), filesIn(folder.dir), "Run scripts/generate_python.ts.");
});

Deno.test("the Python client, and a program that uses it, pass ruff and strict mypy", async () => {
  using folder = scratch();
  const settings = join(CLIENT_FOLDER, "pyproject.toml");
  await python.run(["-m", "ruff", "check", "--no-cache", CLIENT_FOLDER]);
  await python.run(["-m", "ruff", "format", "--check", "--no-cache", CLIENT_FOLDER]);
  const sources = [join(CLIENT_FOLDER, "fgrpo_client"), SCRIPT];
  const report = await python.run([
    "-m",
    "mypy",
    "--config-file",
    settings,
    "--cache-dir",
    folder.dir,
    ...sources,
  ]);
  assert.match(report, /^Success/);
});

Deno.test("the Python client watches and scales a live run, and ranks with its model", async () => {
  using folder = scratch();
  await using run = new Launcher(folder.path("run"), { holdAt: 10, settings: { "rollout.actors": 1 } });
  await run.withActors(1);
  assert.deepEqual(await use("control", run.dir), {
    pid: run.pid,
    watched: [run.pid, run.pid],
    roles: ["learner", "rollout", "rollout"],
    withoutToken: "UNAUTHENTICATED",
  });
  await run.withActors(2);
  await run.finish();
  await assert.rejects(use("control", run.dir), /has finished/);

  await using server = await startServer(run.dir, SERVING);
  const request = { history: ["Opal Newts"], candidates: ["Björk", "坂本龍一", 7] };
  const overHttp = async (top_k?: number) => {
    const body = JSON.stringify({ ...request, top_k });
    return (await (await fetch(`${server.http}/v1/rank`, { method: "POST", body })).json()).ranking;
  };
  assert.deepEqual(await use("recommend", server.grpc, JSON.stringify(request)), {
    ranking: await overHttp(),
    full: await overHttp(3),
    topZero: "INVALID_ARGUMENT",
    emptyPool: "INVALID_ARGUMENT",
  });
});

Deno.test("the Python client filters and limits what a recommender retrieves", async () => {
  using folder = scratch();
  await saveShop(folder.dir);
  await using server = await startServer(folder.dir, SERVING);
  assert.deepEqual(await use("shop", server.grpc), {
    cheap: ["ink ink0", "ink ink5", "tea tea0", "tea tea5"],
    varied: ["gin", "ink", "oak", "tea"],
    emptyPool: "INVALID_ARGUMENT",
  });
});

Deno.test("a trained evidence model finds the right passage, wherever it stands", async (t) => {
  using folder = scratch();
  const model = folder.path("model");
  await saveEvidenceModel(model);

  await t.step("for Cohere's own clients", async () => {
    await using server = await startServer(model, { ...SERVING, token: TOKEN });
    const { v1, v2, wrongKey } = await use("cohere", server.http, TOKEN);
    assert.deepEqual(v1, [0, 1, 2, 3].map((index) => ({ index, score: 1, text: "river", results: 4 })));
    assert.deepEqual(v2, [[0], [1], [2], [3]]);
    assert.equal(wrongKey, "UnauthorizedError");
  });

  await t.step("for Haystack's and litellm's", async () => {
    const theirs = await pythonWith(
      new URL("../../scripts/requirements/rerank_clients.txt", import.meta.url),
    );
    await using server = await startServer(model, { ...SERVING, token: TOKEN });
    // Both would otherwise call home.
    const env = {
      HAYSTACK_TELEMETRY_ENABLED: "False",
      LITELLM_LOCAL_MODEL_COST_MAP: "True",
      no_proxy: "127.0.0.1",
    };
    const printed = await theirs.run([new URL("./rerank_clients.py", import.meta.url), server.http, TOKEN], {
      env,
    });
    assert.deepEqual(JSON.parse(printed), {
      haystack: Array(4).fill(["river"]),
      litellm: [[0], [1], [2], [3]],
    });
  });

  await t.step("for the Python client, over TLS", async () => {
    const tls = makeCertificates(folder.dir);
    await using server = await startServer(model, { ...SERVING, token: TOKEN, tls });
    assert.deepEqual(await use("evidence", server.grpc, TOKEN, tls.ca), [["P1"], ["P2"], ["P3"], ["P4"]]);
  });
});
