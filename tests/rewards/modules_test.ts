import assert from "node:assert/strict";
import { evaluate } from "../../ranking/metrics.ts";
import { summarize } from "../../ranking/score.ts";
import { moduleFingerprint } from "../../rewards/modules/fingerprint.ts";
import { exampleOf } from "../support/examples.ts";
import { Background } from "../support/launcher.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { both, EXAMPLE, groupOf, lettered, openModule, slateRewards } from "./support.ts";

Deno.test("a module scores the phase that it exports, wherever that block was written", async () => {
  using folder = scratch();
  const path = folder.write(
    "export const slate = async (x: any) => x.builtIn - x.slate.length / 4;",
    "reward.ts",
  );
  await using rewards = await openModule(path);
  const [{ completions }] = await rewards.score([groupOf([both("A, B", "A"), "nothing"])], "score");
  assert.deepEqual(completions.map(({ slate, rank }) => [slate.reward, rank.reward]), [[0.5, 1], [-1, -1]]);
});

Deno.test("rewards that fail are counted and leave the rest of the group as it was, but stop an evaluation", async () => {
  using folder = scratch();
  const path = folder.write(
    `const faults = { B: () => NaN, C: () => { throw new Error("boom"); }, D: () => "1", E: () => Promise.reject(1) };
     export default { rank: ({ rank }) => rank[0] in faults ? faults[rank[0]]() : rank.length };`,
    "reward.ts",
  );
  for (const algorithm of ["f-grpo", "grpo"]) {
    await using rewards = await openModule(path, [`train.algorithm=${algorithm}`, "reward.retries=1"]);
    for (const [failures, expected] of [[1, [6 / 7, ...Array(6).fill(-1 / 7)]], [7, [0]], [8, []]] as const) {
      const ranks = [..."BCDEBCDE".slice(0, failures), "A, B", ..."AAAAAA"].slice(0, 8);
      const [group] = await rewards.scoreStep(
        [groupOf(ranks.map((rank) => both("A, B, C, D, E", rank)))],
        "rl",
      );
      assert.equal(summarize([group]).rewardFailures, failures);
      const wanted = [...Array(failures).fill(0), ...expected];
      group.advantages.forEach(({ rank }, index) => assert.ok(Math.abs(rank - wanted[index]) < 1e-12));
      assert.ok(Object.values(summarize([group])).every(Number.isFinite));
    }
    await assert.rejects(
      rewards.reward([EXAMPLE, EXAMPLE], [{ ranking: ["A"] }, { ranking: ["C"] }]),
      /Error: boom\n[^]*reward\.ts:2:\d+\)$/,
    );
  }
});

Deno.test("a module that cannot be used is refused before any scoring", async () => {
  using folder = scratch();
  const refusals = [
    [`${folder.dir}/absent.ts`, /cannot load .*absent\.ts/],
    [folder.write("export const slate = ;", "broken.ts"), /cannot load .*broken\.ts/],
    [folder.write("export const reward = () => 1;", "other.ts"), /must export a function named "slate"/],
    [
      folder.write("\nimport absent_package", "broken.py"),
      /broken\.py", line 2.*No module named 'absent_package'/s,
    ],
    [folder.write("def reward(): ...", "other.py"), /must define a function named "slate"/],
    [folder.write("def slate(completion): ...", "named.py"), /'completion'.*arguments are example, text/],
    [folder.path("named.py"), /reward\.python: cannot run absent-python/, "reward.python=absent-python"],
  ] as const;
  for (const [path, message, ...overrides] of refusals) await refused(openModule(path, overrides), message);
});

Deno.test("a Python module gets the example as the files have it, and only the arguments that it takes", async () => {
  using folder = scratch();
  folder.write("HALF = 0.5", "prices/__init__.py");
  const path = folder.write(
    `import asyncio
from prices import HALF
everyone = asyncio.Barrier(3)

def slate(*, example, slate, **_):
    assert example == {"id": "u1", "query": "Где?", "relevant": ["A"], "budget": 7,
                       "candidates": [{"id": "A", "text": "a\\nb", "price": 2}, "B", "C"]}, example
    return {"reward": HALF * len(slate), "entries": len(slate)}

async def rank(**given):
    assert sorted(given) == ["built_in", "example", "rank", "slate", "text"]
    await everyone.wait()
    return given["built_in"] == 1

heuristics = [lambda pool, example: [one["id"] for one in pool if one["score"] > 0]]
`,
    "reward.py",
  );
  const candidates = [
    { id: "A", title: "", text: "a\nb", fields: { price: 2 } },
    ...exampleOf([..."BC"], []).candidates,
  ];
  const example = exampleOf([], ["A"], {
    task: "evidence",
    query: "Где?",
    candidates,
    fields: { budget: 7 },
  });
  await using rewards = await openModule(path, ["reward.retries=0"]);
  const predictions = [["A", "B"], ["B", "A"], ["B"]].map((ranking) => ({
    slate: ["A", "B"],
    ranking,
    wellFormed: true,
  }));
  const examples = Array(4).fill(example);
  const rewarded = await rewards.reward(examples, [...predictions, {
    slate: [],
    ranking: [],
    wellFormed: false,
  }]);
  assert.deepEqual(rewarded.map(({ rewards }) => [rewards.slate, rewards.rank]), [[1, 1], [1, 0], [1, 0], [
    -1,
    -1,
  ]]);
  assert.equal(evaluate(examples, rewarded).entries, 1.5, "an answer without a slate counts as 0");
  assert.equal(rewards.calls(), 1 + 3, "the slate's function does not take the rank");
  assert.deepEqual(await rewards.heuristics[0]({ ranking: [..."CAB"], scores: [2, 1, -1] }, example), [
    "C",
    "A",
  ]);
});

Deno.test("a Python that dies is started again", async () => {
  using folder = scratch();
  const path = folder.write(
    `import os\ndef slate(*, slate):\n    return os._exit(7) if slate == ["B"] else 1`,
    "reward.py",
  );
  await using rewards = await openModule(path);
  const [group] = await rewards.score([lettered("ABC")], "score");
  assert.deepEqual(slateRewards(group), [1, null, 1]);
  assert.match(group.failures[0], /Its process exited with code 7/);
});

Deno.test("Python's prints and tracebacks arrive whole, and leave the results alone", async () => {
  using folder = scratch();
  const path = folder.write(
    `import os, subprocess
print("loading", end="")
def look_up(name):
    raise KeyError(name)
def slate(*, slate, **_):
    print(slate[0] * 100_000)
    print('\\x1e{"id": 2, "reply": 9}', "ünïcode")
    os.write(1, b"from C\\n")
    subprocess.run(["cat"])
    return look_up("Zed") if slate == ["B"] else float("nan") if slate == ["C"] else 0.25
`,
    "reward.py",
  );
  const completions = [..."ABC"].map((letter) => both(letter, letter));
  const file = folder.write(
    jsonLines([{ id: "u1", history: ["Z"], candidates: [..."ABC"], relevant: ["A"], completions }]),
    "in.jsonl",
  );
  const settings = [`reward.module=${path}`, "reward.retries=0", "reward.concurrency=1"];
  await using command = new Background(["score", file, ...settings.flatMap((one) => ["--set", one])]);
  const { stdout, stderr } = await command.ends(0);
  assert.deepEqual(slateRewards(JSON.parse(stdout)), [0.25, null, null]);
  for (const text of ["loading", "A".repeat(100_000) + "\n", "ünïcode\n", "from C\n", "returned 'nan'"]) {
    assert.ok(stderr.includes(text), text.slice(0, 20));
  }
  assert.match(
    stderr,
    /Traceback.*\n.*reward\.py", line 10, in slate\n[^]*line 4, in look_up\n[^]*KeyError: 'Zed'/,
  );
  assert.doesNotMatch(stderr, /bridge\.py/);
});

Deno.test("a measure may not take a metric's name", async () => {
  using folder = scratch();
  const path = folder.write("export const slate = () => ({ reward: 1, slate_f1: 1 });", "reward.ts");
  await using rewards = await openModule(path, ["reward.retries=0"]);
  await assert.rejects(rewards.reward([EXAMPLE], [{ ranking: ["A"] }]), /measures slate_f1/);
});

Deno.test("a module's fingerprint covers the local files that it imports, and no others", async () => {
  using folder = scratch();
  const files = {
    "reward.py":
      "\ufeffimport json, near as n\r\nfrom pack.inner import (\n  value,  # why, not\n  deep,\n)\nif n: import late",
    "near.py": "import reward",
    "late.py": "",
    "pack/__init__.py": "from . import sibling",
    "pack/sibling.py": "",
    "pack/inner/deep.py": "from ..cousin import x",
    "pack/cousin.py": "",
    "reward.ts": `import { a } from "./lib/a.ts";\nawait import('./b.js');`,
    "lib/a.ts": `import table from "../table.json" with { type: "json" };`,
    "b.js": "",
    "table.json": "{}",
    "unused.py": "",
  };
  for (const [name, text] of Object.entries(files)) folder.write(text, name);
  const prints = () =>
    Promise.all(["reward.py", "reward.ts"].map((name) => moduleFingerprint(folder.path(name))));
  for (const [name, text] of Object.entries(files)) {
    const before = await prints();
    folder.write(text + "\n", name);
    const changed = (await prints()).map((print, at) => print !== before[at]);
    assert.deepEqual(changed, [name.endsWith(".py") && name !== "unused.py", !name.endsWith(".py")], name);
  }
});

Deno.test("a module's own advantages replace the method's, and the rewards stay as they were", async () => {
  using folder = scratch();
  const modules = {
    "phases.ts":
      "export const advantages = (all) => all.map(({ slate }, at) => ({ slate: 3 * slate, rank: at }));",
    "phases.py":
      'def advantages(rewards):\n    return [{"slate": 3 * one["slate"], "rank": at} for at, one in enumerate(rewards)]',
  };
  for (const [name, text] of Object.entries(modules)) {
    await using rewards = await openModule(folder.write(text, name));
    const [group] = await rewards.scoreStep([lettered("BA")], "rl");
    assert.deepEqual([slateRewards(group), group.advantages], [[0, 1], [{ slate: 0, rank: 0 }, {
      slate: 3,
      rank: 1,
    }]]);
  }
  await using rewards = await openModule(folder.write("export const advantages = () => [1, -1];", "two.ts"));
  const [{ advantages }] = await rewards.scoreStep([lettered("BA")], "rl");
  assert.deepEqual(advantages, [{ slate: 1, rank: 1 }, { slate: -1, rank: -1 }]);
  await refused(
    rewards.scoreStep([lettered("ABC")], "rl"),
    /"advantages" failed: it must give a list of 3 numbers/,
  );
});
