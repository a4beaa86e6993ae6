import assert from "node:assert/strict";
import * as fc from "fast-check";
import { chunks, range } from "../../base/lists.ts";
import { withEnvironment } from "../../compute/environment.ts";
import { CrashLimit } from "../../coordinator/cluster/fleet.ts";
import { learnerResources, rolloutResources } from "../../coordinator/cluster/resources.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { planRun } from "../../coordinator/plan.ts";
import { Schedule } from "../../coordinator/step/schedule.ts";
import { differences, runId } from "../../coordinator/storage/identity.ts";
import { parseConfig } from "../../policy/config.ts";
import { tinyEncoder } from "../policy/encoder/support.ts";
import { exampleOf } from "../support/examples.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

const examples = (count: number) => range(count).map((index) => exampleOf(["a"], ["a"], { id: `e${index}` }));

Deno.test("each epoch trains every example once, and a schedule resumes anywhere", async () => {
  const size = fc.integer({ min: 1, max: 20 });
  await fc.assert(
    fc.property(size, size, fc.nat(), fc.nat(), (count, batchSize, seed, stop) => {
      const perEpoch = Math.ceil(count / batchSize);
      const config = parseConfig({ seed, train: { steps: 3 * perEpoch, prompts_per_step: batchSize } });
      const schedule = new Schedule("rl", config, examples(count));
      const batches = [...schedule.after(0)];
      for (const epoch of chunks(batches, perEpoch)) {
        const ids = epoch.flatMap((batch) => batch.examples.map(({ id }) => id));
        assert.deepEqual(ids.sort(), examples(count).map(({ id }) => id).sort());
      }
      assert.equal(new Set(batches.map((batch) => batch.seed)).size, 3 * perEpoch);
      const done = stop % (batches.length + 1);
      assert.deepEqual([...schedule.after(done)], batches.slice(done));
    }),
    { seed: 1, numRuns: 50 },
  );
});

Deno.test("an epoch is as many steps as cover the examples, in a new order each time", () => {
  const config = parseConfig({
    warm_start: { steps: "epoch", batch_size: 16 },
    train: { steps: 2, prompts_per_step: 33 },
  });
  assert.equal(new Schedule("warm-start", config, examples(33)).steps, 3);
  const [first, second] = new Schedule("rl", config, examples(33)).after(0);
  assert.notDeepEqual(first.examples, second.examples);
});

Deno.test("a resume may change where and how the work is done, but not what it is", async () => {
  const identity = async (overrides: string[], data = "d") => ({
    config: await loadConfig(undefined, ["model.policy=item", ...overrides]),
    fingerprints: { "data.dir": data },
  });
  const began = await identity([]);
  const moved = await identity([
    "rollout.actors=7",
    "compute.backend=webgpu",
    "checkpoint.every=9",
    "cluster.port=9",
    "data.dir=/x",
    "learner.devices=0,1",
  ]);
  assert.deepEqual(await differences(began, moved), []);
  assert.equal(runId(moved), runId(began));
  for (
    const change of [
      "seed=2",
      "train.steps=7",
      "train.max_staleness=1",
      "rollout.prompts_per_task=3",
      "validation.every=7",
      "data.max_test=5",
    ]
  ) {
    const changed = await identity([change]);
    assert.match(`${await differences(began, changed)}`, new RegExp(`${change.split("=")[0]} was`));
    assert.notEqual(runId(changed), runId(began));
  }
  const edited = await identity([], "other");
  assert.match(`${await differences(began, edited)}`, /examples in data\.dir are not the same/);
});

Deno.test("sides that take turns each get all cores, and sides that overlap split them, unless the model is tiny", () => {
  const threads = (raw: object) => {
    const config = parseConfig({ model: { width: 256 }, ...raw });
    return [learnerResources(config, 16).compute.threads, rolloutResources(config, 0, 4, 16).compute.threads];
  };
  assert.deepEqual(threads({}), [16, 4]);
  assert.deepEqual(threads({ train: { max_staleness: 1 } }), [8, 2]);
  assert.deepEqual(threads({ compute: { threads: 3 } }), [3, 3]);
  assert.deepEqual(threads({ model: {} }), [1, 1]);
});

Deno.test("deaths stop a run only when they repeat at one place", () => {
  const limit = new CrashLimit(2);
  for (const step of range(50)) {
    assert.equal(limit.count("learner", `after rl step ${step}`, "was killed"), undefined);
  }
  assert.equal(limit.count("learner", "after rl step 7", "was killed"), undefined);
  assert.match(
    limit.count("learner", "after rl step 7", "was killed")!.message,
    /learner died 3 times after rl step 7/,
  );
});

Deno.test("a process that cannot have bfloat16 computes in float32, with a warning", async () => {
  const on = (compute) => {
    const { compute: { precision }, warning } = learnerResources(parseConfig({ compute }));
    return [precision, warning];
  };
  assert.deepEqual(on({}), ["float32", undefined]);
  assert.deepEqual(on({ backend: "webgpu", precision: "bfloat16" }), [
    "float32",
    'warning: bfloat16 needs the "xla" or "cpu" back end. Computing in float32.',
  ]);
  const [precision, warning] = await withEnvironment(
    { FGRPO_KERNELS: "none" },
    () => on({ precision: "bfloat16" }),
  );
  assert.equal(precision, "float32");
  assert.match(warning, /bfloat16 needs .* AVX2\. Computing in float32/);
});

Deno.test("a relevant id that no pool has may be misspelt, unless prepare's retriever missed it", async () => {
  using files = scratch();
  const candidates = ["d1", "d2"].map((id) => ({ id, text: "the river" }));
  for (const id of ["train", "validation", "test"]) {
    files.write(jsonLines([{ id, query: id, candidates, relevant: ["d1", "d3"] }]), `${id}.jsonl`);
  }
  const config = parseConfig({ data: { dir: files.dir }, model: { encoder: tinyEncoder("bert-embedder") } });
  const warns = async () => JSON.stringify((await planRun(config)).data).includes("Check their spelling");
  assert.equal(await warns(), true);
  files.write('{"ranked": true}', "manifest.json");
  assert.equal(await warns(), false);
});
