import assert from "node:assert/strict";
import { cpSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { range } from "../../base/lists.ts";
import { jsonLines, scratch } from "../support/scratch.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));

Deno.test("a new kind of policy is one folder and one line: it trains, is saved, and ranks", async () => {
  using folder = scratch();
  for (
    const entry of JSON.parse(readFileSync(`${ROOT}package.json`, "utf8")).files.filter((name) =>
      !name.includes("/")
    )
  ) {
    cpSync(ROOT + entry, folder.path(entry), { recursive: true });
  }
  cpSync(`${ROOT}tests/toy_kind`, folder.path("policy/toy"), { recursive: true });
  const kinds = readFileSync(`${ROOT}policy/kinds.ts`, "utf8");
  folder.write(
    `import { toy } from "./toy/kind.ts";\n${kinds.replace(/(KINDS.* = \[)/, "$1toy, ")}`,
    "policy/kinds.ts",
  );

  const candidates = ["a", "b", "c", "d", "e"];
  for (const split of ["train", "validation", "test"]) {
    const examples = range(10).map((at) => ({
      id: `${split}${at}`,
      history: [candidates[at % 5]],
      candidates,
      relevant: [candidates[at % 5]],
    }));
    folder.write(jsonLines(examples), `repeats/${split}.jsonl`);
  }
  const fgrpo = async (...args) => {
    const command = new Deno.Command(Deno.execPath(), {
      args: ["run", "-A", "cli/main.ts", ...args],
      cwd: folder.dir,
    });
    const { success, stdout, stderr } = await command.output();
    assert.ok(success, new TextDecoder().decode(stderr));
    return new TextDecoder().decode(stdout);
  };
  await fgrpo(
    "cluster",
    "--out",
    "run",
    ...["model.policy=toy", "data.dir=repeats", "rollout.actors=1"].flatMap((key) => ["--set", key]),
  );
  assert.equal(
    JSON.parse(readFileSync(folder.path("run/report.json"), "utf8")).test["f-grpo"]["recall@1"],
    1,
  );
  const ranked = (await fgrpo("rank", "--model", "run", "--data", "repeats/test.jsonl")).trim().split("\n");
  assert.deepEqual(ranked.map((line) => JSON.parse(line).ranking[0]), [...candidates, ...candidates]);
});
