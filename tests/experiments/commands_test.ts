import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { range } from "../../base/lists.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { fgrpo } from "../support/cli.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

const CASES = fileURLToPath(new URL("../fixtures/scoring.jsonl", import.meta.url));
const lines = (text: string) => text.trim().split("\n").map((line) => JSON.parse(line));
const examples = [
  { id: 1, history: ["Kent"], candidates: ["Blur", "Crosby, Stills & Nash", "Keane"], relevant: ["Blur"] },
  { id: 2, history: ["Kent"], candidates: ["Blur", "Keane"], relevant: ["Keane"] },
];

Deno.test("score gives the reference cases' rewards and advantages", async () => {
  const { stdout } = await fgrpo(["score", CASES]);
  const rounded = JSON.stringify(
    lines(stdout),
    (_, value) => typeof value === "number" ? +value.toFixed(6) : value,
  );
  const expected = lines(await Deno.readTextFile(CASES)).map(({ id, expected }) => ({
    id,
    completions: expected,
  }));
  assert.deepEqual(JSON.parse(rounded), expected);
});

Deno.test("score names the line that lacks completions", async () => {
  using folder = scratch();
  const { code, stderr } = await fgrpo(["score", folder.write(jsonLines(examples), "a.jsonl")]);
  assert.equal(code, 2);
  assert.match(stderr, /a\.jsonl line 1: "completions" must be a list of texts/);
});

Deno.test("evaluate prints fractions as JSON and percent as a table, and needs something to measure", async () => {
  using folder = scratch();
  const data = ["evaluate", "--data", folder.write(jsonLines(examples), "data.jsonl")];
  const file = folder.write(
    jsonLines([{ id: "2", ranking: ["Keane"] }, {
      id: 1,
      ranking: ["Keane", "?", "Blur"],
    }]),
    "p.jsonl",
  );
  const json = await fgrpo([...data, "--predictions", file, "--json"]);
  const metrics = JSON.parse(json.stdout);
  assert.deepEqual([metrics["recall@1"], metrics["ndcg@5"], metrics["precision@5"], metrics["hit@3"]], [
    0.5,
    0.75,
    0.2,
    1,
  ]);
  assert.match(json.stderr, /warning: .*not in their pool.*"\?"/);
  assert.match((await fgrpo([...data, "--predictions", file])).stdout, /NDCG +50\.0 +75\.0 +75\.0/);
  assert.equal((await fgrpo(data)).code, 2);
});

Deno.test("evaluate warns of leaks, going by the file and the training data beside it", async () => {
  using folder = scratch();
  const test = range(40).map((n) => ({
    id: `u${n}:2`,
    history: ["Kent"],
    candidates: [`a${n}`, `a${n + 50}`, `a${n + 100}`],
    relevant: n === 0 ? ["a0", "Blurr"] : [`a${n}`],
  }));
  const data = folder.write(jsonLines(test), "test.jsonl");
  const predictions = folder.write(
    jsonLines(test.map(({ id, candidates }) => ({ id, ranking: candidates }))),
  );
  const warnings = async () => {
    const given: string[] = [];
    await evaluateFile(data, { predictions }, { warn: (text) => given.push(text) });
    return given.join("\n");
  };
  folder.write(jsonLines(test.slice(0, 3)), "train.jsonl");
  folder.write(jsonLines([{ user: "u5", items: ["Kent", "a5"] }]), "sequences.jsonl");
  const found = await warnings();
  for (
    const leak of [/at place 1/, /3 of 40 test examples are also/, /targets of 1 of 40/, /spelling: "Blurr"/]
  ) {
    assert.match(found, leak);
  }
  folder.write("{", "train.jsonl");
  assert.match(await warnings(), /leaves out .*train\.jsonl/);
});
