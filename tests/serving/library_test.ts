import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import * as library from "../../mod.ts";
import { fgrpo } from "../support/cli.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { MODEL, RANKINGS, REQUESTS } from "./support.ts";

const { InputError, loadRanker, train } = library;

Deno.test("the library exports what it has promised, and nothing else", () => {
  const names = Deno.readTextFileSync(new URL("../../mod.ts", import.meta.url))
    .matchAll(/export (?:type )?\{([^}]*)\}/g).flatMap(([, list]) => list.match(/\b(?!type\b)\w+/g))
    .toArray();
  const values = `ActorDiedError ActorUnavailableError CallTimeoutError Cluster InputError PlacementError
    PoisonTaskError RemoteError RunStoppedError TooLargeError actorClass actorContext callSignal loadRanker
    startNats train withOptions`.split(/\s+/);
  const types =
    `Candidate ClusterOptions Example Handle Pool PoolOptions Ranked Ranker RankerOptions Ref Settings
    SpawnOptions TrainOptions TrainResult`.split(/\s+/);
  assert.deepEqual(Object.keys(library), values);
  assert.deepEqual(names.sort(), [...values, ...types].sort());
  const manual = Deno.readTextFileSync(new URL("../../docs/library.md", import.meta.url));
  assert.deepEqual(names.filter((name) => !new RegExp(`\`${name}\\b`).test(manual)), []);
});

Deno.test("overlapping calls get their own answers, and a bad or aborted one fails alone", async () => {
  const ranker = await loadRanker(MODEL, { threads: 1 });
  const aborted = new AbortController();
  const failures = [
    assert.rejects(ranker.rank({ query: "Why?", candidates: ["a"] }), InputError),
    refused(ranker.rank({ history: [] }), /"candidates" is missing/),
    assert.rejects(ranker.rank(REQUESTS[0], aborted), { name: "AbortError" }),
  ];
  const answers = Promise.all(REQUESTS.map((request) => ranker.rank(request)));
  aborted.abort();
  await Promise.all([ranker[Symbol.asyncDispose](), ...failures]);
  assert.deepEqual((await answers).map(({ ranking }) => ranking), RANKINGS);
  await assert.rejects(ranker.rank(REQUESTS[0]), /closed/);
});

Deno.test("a program's own thread loads no TensorFlow.js, and a ranker left open does not keep it alive", async () => {
  using folder = scratch();
  const program = folder.write(
    `import { loadRanker } from "${new URL("../../mod.ts", import.meta.url)}";
     const { ranking } = await (await loadRanker(Deno.args[0])).rank(JSON.parse(Deno.args[1]));
     const loaded = () => "_tfGlobals" in globalThis;
     const before = loaded();
     await import("${new URL("../../compute/tfjs.ts", import.meta.url)}");
     console.log(JSON.stringify([ranking, before, loaded()]));`,
    "program.ts",
  );
  const config = fileURLToPath(new URL("../../deno.json", import.meta.url));
  const { code, stdout } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--config", config, program, MODEL, JSON.stringify(REQUESTS[0])],
    stderr: "inherit",
    signal: AbortSignal.timeout(120_000),
  }).output();
  assert.equal(code, 0);
  assert.deepEqual(JSON.parse(new TextDecoder().decode(stdout)), [RANKINGS[0], false, true]);
});

Deno.test("bad arguments are the caller's mistake", async () => {
  await refused(loadRanker("absent"), /absent does not exist/);
  await refused(loadRanker(MODEL, { backend: "cuda" }), /backend/);
  await refused(train({ train: { step: 3 } }), /train\.steps/);
  await refused(train({}, { set: ["seed=2"] }), /"set" is for a config file/);
  await refused(train({}, { resume: true }), /needs "out"/);
  await refused(train(new URL("absent.toml", import.meta.url)), /absent\.toml/);
});

Deno.test("the rank command gives the same rankings, and notes unknown items", async () => {
  using folder = scratch();
  const data = folder.write(jsonLines([...REQUESTS, { id: "cold", history: [], candidates: ["new"] }]));
  const { code, stdout, stderr } = await fgrpo(["rank", "--model", MODEL, "--data", data]);
  const lines = stdout.trim().split("\n").map((line) => JSON.parse(line));
  assert.equal(code, 0);
  assert.deepEqual(lines.pop(), { id: "cold", slate: ["new"], ranking: ["new"] });
  assert.deepEqual(lines.map(({ ranking }) => ranking), RANKINGS);
  assert.match(stderr, /1 of the examples/);
});
