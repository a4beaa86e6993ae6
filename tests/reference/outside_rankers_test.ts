/** The paper's outside baselines, through `fgrpo pools`, the scripts in examples/outside and `fgrpo evaluate`. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { pythonWith, pythonWithTorch } from "../../scripts/python.ts";
import { fgrpo } from "../support/cli.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

type Folder = ReturnType<typeof scratch>;

/** Runs the script once for each list of arguments, in one process, since the imports take longest. */
async function runExample(folder: Folder, script: string, ...runs: string[][]) {
  const requirements = new URL("../../scripts/requirements/outside_rankers.txt", import.meta.url);
  const overlay = await pythonWith(requirements, { dependencies: false });
  const packages = await overlay.run(["-c", "import sysconfig; print(sysconfig.get_path('purelib'))"]);
  const programs = ["./python/run_outside.py", `../../examples/outside/${script}`].map((path) =>
    new URL(path, import.meta.url)
  );
  await (await pythonWithTorch()).run(programs, {
    input: JSON.stringify(runs.map((args) => [folder.path("pools"), ...args])),
    env: { PYTHONPATH: packages.trim(), HF_HUB_OFFLINE: "0" },
    cwd: folder.dir,
  });
}

async function writePools(folder: Folder, examplesOf: (split: string) => object[]) {
  for (const split of ["train", "validation", "test"]) {
    folder.write(jsonLines(examplesOf(split)), `data/${split}.jsonl`);
  }
  const { code, stderr } = await fgrpo(["pools", folder.path("data"), "--out", folder.path("pools")]);
  assert.equal(code, 0, stderr);
}

async function evaluate(folder: Folder, predictions: string) {
  const args = ["evaluate", "--data", folder.path("data/test.jsonl"), "--predictions", predictions, "--json"];
  const { code, stdout, stderr } = await fgrpo(args);
  assert.deepEqual([code, stderr], [0, ""]);
  return JSON.parse(stdout);
}

Deno.test("RecBole's GRU4Rec learns from our export which item comes next", async () => {
  using folder = scratch();
  const items = range(30).map((index) => `Band, no. ${index}`);
  await writePools(folder, (split) =>
    range(split === "train" ? 600 : 30).map((index) => {
      const [first, second, third, next] = range(4).map((step) => items[(index + 7 * step) % 30]);
      const random = new Random(split, index);
      const candidates = random.shuffled([next, ...random.sample(items.filter((item) => item !== next), 9)]);
      return { id: `${split}-${index}`, history: [first, second, third], candidates, relevant: [next] };
    }));
  await runExample(folder, "recbole_rank.py", ["GRU4Rec", folder.path("gru4rec.jsonl"), "--epochs", "25"]);
  const { "recall@1": recall } = await evaluate(folder, folder.path("gru4rec.jsonl"));
  assert.ok(recall > 0.6, `Recall@1 is ${recall}, where chance has 0.1`);
});

const FACTS = {
  "What is the capital of France?": "Paris is the capital of France.",
  "Who wrote Hamlet?": "William Shakespeare wrote Hamlet.",
  "What do bees make?": "Bees make honey from nectar.",
  "Which planet has the largest rings?": "Saturn is the planet with the largest rings.",
};

Deno.test("rank_llm's MonoT5, DuoT5 and LiT5 rank our requests, with the weights of flan-t5-small", async (t) => {
  using folder = scratch();
  const candidates = Object.values(FACTS).map((text, index) => ({ id: `P ${index}`, title: "", text }));
  await writePools(
    folder,
    (split) =>
      Object.keys(FACTS).map((query, index) => ({
        id: `${split} ${index}`,
        // A test question that is also in training would get a warning.
        query: split === "test" ? query : `${split} ${query}`,
        candidates,
        relevant: [`P ${index}`],
      })),
  );
  const runs = ["monot5", "duot5", "lit5"].map((
    name,
  ) => [name, "google/flan-t5-small", folder.path(`${name}.jsonl`)]);
  await runExample(folder, "rank_llm_rank.py", ...runs);
  for (const [reranker, , out] of runs) {
    await t.step(reranker, async () => {
      // These weights were not trained to rank, so what is checked is that we measure the order that came back.
      const places = readFileSync(out, "utf8").trim().split("\n").map((line, index) => {
        const texts = JSON.parse(line).candidates.map(({ doc }) => JSON.stringify(doc));
        assert.equal(new Set(texts).size, 4);
        return texts.findIndex((doc) => doc.includes(candidates[index].text));
      });
      if (reranker !== "lit5") assert.notDeepEqual(places, range(4), "the order is still that of the pool");
      const { "ndcg@5": ndcg } = await evaluate(folder, out);
      assert.ok(
        Math.abs(ndcg - places.reduce((total, place) => total + 0.25 / Math.log2(place + 2), 0)) < 1e-9,
      );
    });
  }
});
