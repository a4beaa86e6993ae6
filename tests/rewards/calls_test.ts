import * as fc from "fast-check";
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "../../base/lists.ts";
import { language } from "../../policy/language/kind.ts";
import { failureOf } from "../../rewards/failure.ts";
import { appendResult, endTornLine, Results } from "../../rewards/results.ts";
import { exampleOf } from "../support/examples.ts";
import { until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import {
  askingModules,
  both,
  EXAMPLE,
  groupOf,
  isRunning,
  judge,
  lettered,
  openModule,
  slateRewards,
} from "./support.ts";

for (const name of ["reward.ts", "reward.py"]) {
  Deno.test(`${name} has as many calls in flight as reward.concurrency allows, and honours Retry-After`, async () => {
    using folder = scratch();
    let refusedAt;
    await using api = judge(async (body) => {
      if (body === "K,L" && refusedAt === undefined) {
        refusedAt = performance.now();
        return new Response("", { status: 429, headers: { "Retry-After": "1" } });
      }
      await until(() => api.mostInFlight >= 4);
      await sleep(30);
    });
    await using rewards = await openModule(folder.write(askingModules(api.url)[name], name), [
      "reward.concurrency=4",
    ]);
    const [group] = await rewards.scoreStep([lettered("ABCDEFGHIJKL")], "first");
    assert.deepEqual(slateRewards(group), Array(12).fill(1));
    assert.deepEqual([api.mostInFlight, api.requests.length], [4, 12]);

    const refused = rewards.scoreStep([groupOf([both("K, L", "K")])], "second");
    await until(() => refusedAt);
    assert.deepEqual(slateRewards((await refused)[0]), [1]);
    assert.ok(api.requests[13].at >= refusedAt + 1000);
    assert.deepEqual([rewards.calls("first"), rewards.calls("second"), rewards.calls()], [12, 1, 13]);
  });
}

Deno.test("Retry-After holds back the other calls too, and one of hours stops the step at once", async () => {
  using folder = scratch();
  const pauses = { A: "1", L: "7200" };
  await using api = judge((body) => {
    const pause = pauses[body];
    delete pauses[body];
    return pause && new Response("", { status: 429, headers: { "retry-after": pause } });
  });
  const warned = Promise.withResolvers();
  const path = folder.write(askingModules(api.url)["reward.ts"], "reward.ts");
  await using rewards = await openModule(path, [], { warn: warned.resolve });
  const first = rewards.scoreStep([lettered("A")], "step");
  assert.match(await warned.promise, /HTTP 429/);
  await Promise.all([first, rewards.scoreStep([lettered("BC")], "step")]);
  const [refused, ...later] = api.requests;
  assert.deepEqual(later.map(({ at }) => at >= refused.at + 1000), [true, true, true]);
  await assert.rejects(rewards.scoreStep([lettered("L")], "step"), /HTTP 429.*pause of 7200 s/s);
});

Deno.test("Retry-After may be a date, and is read from a record of headers", () => {
  const date = new Date(Date.now() + 60_000).toUTCString();
  const { retryAfterMs, isOutage } = failureOf({ headers: { "Retry-After": date } });
  assert.ok(isOutage && retryAfterMs > 50_000 && retryAfterMs <= 60_000);
  for (
    const thrown of [null, "text", { headers: null }, { status: 400, headers: { "retry-after": "soon" } }]
  ) {
    assert.equal(failureOf(thrown).isOutage, false);
  }
});

Deno.test("an answer is paid for once: in a group, across steps and reports, and after a restart", async () => {
  using folder = scratch();
  await using api = judge();
  const path = folder.write(askingModules(api.url)["reward.ts"], "reward.ts");
  const results = { path: folder.path("rewards.jsonl"), by: "run" };
  {
    await using rewards = await openModule(path, [], { results });
    await rewards.scoreStep([lettered("AAB"), lettered("AB")], "rl 1");
    await rewards.scoreStep([lettered("BC")], "rl 2");
    for (const _row of range(2)) await rewards.reward([EXAMPLE], [{ slate: ["E"], ranking: ["E"] }]);
    assert.deepEqual(api.requests.map(({ body }) => body).sort(), ["A", "B", "C", "E"]);
  }
  Deno.writeTextFileSync(results.path, '{"key":"to', { append: true });
  await using rewards = await openModule(path, [], { results });
  await rewards.scoreStep([lettered("ABCD")], "rl 2");
  assert.deepEqual([api.requests.length, rewards.calls("rl 2"), rewards.calls()], [5, 2, 5]);
  const reread = new Results(results.path, "run");
  reread.refresh();
  assert.equal(reread.calls(), 5);
  await rewards.scoreStep([groupOf([both("A", "A")], exampleOf([..."ABC"], ["A"]))], "rl 3");
  assert.equal(api.requests.length, 6, "the same id with another pool is another call");
});

Deno.test("a shuffled and renumbered pool reaches the module as the data has it, and is the same call", async () => {
  using folder = scratch();
  const path = folder.write(
    `export const slate = ({ example, slate, text }) =>
      text.includes(slate[0]) ? Number(example.candidates.find(({ id }) => id === slate[0]).text) : NaN;`,
    "reward.ts",
  );
  const candidates = range(9).map((at) => ({ id: `P${at + 1}`, title: "", text: String(at) }));
  const example = exampleOf([], ["P1"], { task: "evidence", history: [], query: "?", candidates });
  await using rewards = await openModule(path, ["reward.retries=0"]);
  const names = new Set();
  for (const seed of range(5)) {
    const [shuffled] = language.augment([example], seed, { data: {} });
    const { id } = shuffled.candidates.find(({ text }) => text === "7");
    names.add(id);
    assert.deepEqual(slateRewards((await rewards.scoreStep([groupOf([both(id, id)], shuffled)], "rl"))[0]), [
      7,
    ]);
  }
  assert.ok(names.size > 1);
  assert.equal(rewards.calls(), 1);
});

Deno.test("wherever the results' file is cut, the whole lines before and after are read", () => {
  using folder = scratch();
  const replies = fc.array(fc.string({ unit: "binary" }), { minLength: 1, maxLength: 5 });
  fc.assert(
    fc.property(replies, fc.nat(), (replies, cut) => {
      const path = folder.path();
      const ends = replies.map((reply, at) => {
        appendResult(path, { key: String(at), by: "run", for: "rl", reply });
        return Deno.statSync(path).size;
      });
      const size = cut % (ends.at(-1) + 1);
      Deno.truncateSync(path, size);
      const results = new Results(path, "run");
      results.refresh();
      endTornLine(path);
      appendResult(path, { key: "later", by: "another", for: "rl", reply: 1 });
      results.refresh();
      const kept = replies.filter((_, at) => ends[at] - "\n".length <= size);
      assert.deepEqual([...kept.keys(), "later"].map((key) => results.get(String(key))), [...kept, 1]);
      assert.equal(results.calls(), kept.length);
    }),
    { seed: 1, numRuns: 50 },
  );
});

Deno.test("a step stops while the reward is down, even with most of its answers in hand, and later goes on", async () => {
  using folder = scratch();
  let isDown = false;
  // A status that does not tell whose fault it is.
  await using api = judge(() => isDown && new Response("", { status: 403 }));
  await using rewards = await openModule(folder.write(askingModules(api.url)["reward.ts"], "reward.ts"), [
    "reward.retries=1",
  ]);
  await rewards.scoreStep([lettered("ABCDEFG")], "rl 1");
  isDown = true;
  await assert.rejects(rewards.scoreStep([lettered("ABCDEFGH")], "rl 2"), {
    name: "RewardError",
    message: /slate reward failed on example "u1".*HTTP 403/,
  });
  isDown = false;
  assert.deepEqual(
    slateRewards((await rewards.scoreStep([lettered("ABCDEFGH")], "rl 2"))[0]),
    Array(8).fill(1),
  );
});

Deno.test("a call that spins, hangs or crashes its process fails alone, and what it started is ended", async () => {
  using folder = scratch();
  const pids = folder.path("pids");
  const path = folder.write(
    `const { pid } = new Deno.Command("sleep", { args: ["600"] }).spawn();
    Deno.writeTextFileSync(${JSON.stringify(pids)}, pid + " " + Deno.pid + " ", { append: true });
    const faults = { B: () => { while (true); }, C: () => new Promise(() => {}), D: () => Deno.exit(3) };
    export const slate = ({ slate }) => faults[slate[0]]?.() ?? 1;`,
    "reward.ts",
  );
  {
    await using rewards = await openModule(path, ["reward.timeout_seconds=2"]);
    const [group] = await rewards.score([lettered("ABCDE")], "score");
    assert.deepEqual(slateRewards(group), [1, null, null, null, 1]);
    assert.deepEqual(
      group.failures.map((text) => /no answer in 2 s|exited with code 3/.exec(text)?.[0]).sort(),
      [
        "exited with code 3",
        "no answer in 2 s",
        "no answer in 2 s",
      ],
    );
    await assert.rejects(rewards.scoreStep([lettered("AD")], "rl 1"), /Its process exited with code 3/);
  }
  await until(() => !Deno.readTextFileSync(pids).trim().split(" ").map(Number).some(isRunning));
});
