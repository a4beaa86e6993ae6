import * as fc from "fast-check";
import assert from "node:assert/strict";
import { sum } from "../../base/lists.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { advantages } from "../../ranking/method.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { scoreGroup, summarize } from "../../ranking/score.ts";
import { exampleOf } from "../support/examples.ts";

const example = exampleOf([..."ABCDEFGHIJKL"], ["A"]);
const both = (slate: string, rank: string) => `<SLATE>${slate}</SLATE><RANK>${rank}</RANK>`;

async function score(texts: string[], ...overrides: string[]) {
  const config = await loadConfig(undefined, ["model.policy=item", ...overrides]);
  const completions = texts.map((text) => ({
    text,
    ...parseCompletion(text, example, config.prompt.format),
  }));
  return scoreGroup({ example, completions }, config);
}

async function rewardsOf(text: string, ...overrides: string[]) {
  const [{ slate, rank }] = (await score([text], ...overrides)).completions;
  return [slate.reward, rank.reward];
}

Deno.test("equal rewards give exact zeros", () => {
  assert.deepEqual(advantages(Array(8).fill(0.35)), Array(8).fill(0));
  assert.deepEqual(advantages([0.1, 0.1, 0.1, null]), [0, 0, 0, 0]);
});

Deno.test("advantages sum to zero and keep the rewards' differences, unscaled", async () => {
  await fc.assert(
    fc.property(fc.array(fc.double({ min: -5, max: 5, noNaN: true }), { minLength: 2 }), (rewards) => {
      const centred = advantages(rewards);
      assert.ok(Math.abs(sum(centred)) < 1e-12);
      assert.ok(Math.abs(centred[0] - centred[1] - (rewards[0] - rewards[1])) < 1e-12);
    }),
    { seed: 1 },
  );
});

Deno.test("a flat slate reward does not silence the rank phase, and gets none of its credit", async () => {
  const group = await score([both("A, B, C", "A"), both("A, B, C", "B, C, A")]);
  assert.deepEqual(group.advantages, [{ slate: 0, rank: 0.25 }, { slate: 0, rank: -0.25 }]);
  assert.equal(summarize([group]).flatGroups, 0);
});

Deno.test("GRPO gives both phases the advantage of slate + lambda * rank", async () => {
  const texts = [both("A, B, C", "A"), both("A, B, C", "B, C, A")];
  const group = await score(texts, "train.algorithm=grpo", "train.lambda=4");
  assert.deepEqual(group.advantages, [{ slate: 1, rank: 1 }, { slate: -1, rank: -1 }]);
});

Deno.test("output is rewarded as written, never repaired", async () => {
  assert.deepEqual(await rewardsOf(""), [-1, -1]);
  assert.deepEqual(await rewardsOf(both("", "")), [0, 0]);
  assert.deepEqual(await rewardsOf(both("B", "A")), [0, -1]);
});

Deno.test("an unknown name may be ranked if the slate holds it, and uses a position", async () => {
  assert.deepEqual(await rewardsOf(both("Zed, B, A", "ZED, B, A")), [1, 0.5]);
  assert.deepEqual(await rewardsOf(both("A", "A, Zed")), [1, -1]);
  assert.deepEqual(await rewardsOf(both("A, Zed, zed, B", "A"), "reward.slate=f1"), [0.5, 1]);
});

Deno.test("caps cut what is scored, cost a penalty, and never deepen a -1", async () => {
  const caps = ["reward.slate_cap=2", "reward.rank_cap=1", "reward.over_cap_penalty=0.25"];
  assert.deepEqual(await rewardsOf(both("B, B, A", "A, B"), ...caps), [-0.25, 0.75]);
  assert.deepEqual(await rewardsOf(both("A, B", "A, C"), ...caps), [1, -1]);
});

Deno.test("a one-block format scores its own phase against the pool", async () => {
  assert.deepEqual(await rewardsOf("<RANK>B, C, A</RANK>", "prompt.format=rank-only"), [0, 0.5]);
  assert.deepEqual(await rewardsOf("<RANK>A, Zed</RANK>", "prompt.format=rank-slate"), [0, -1]);
  assert.deepEqual(await rewardsOf("<SLATE>A</SLATE>", "prompt.format=select"), [1, 0]);
  assert.deepEqual(await rewardsOf("A", "prompt.format=select"), [-1, 0]);
});

Deno.test("a summary gives mean rewards and the shares of well-formed completions and flat groups", async () => {
  const groups = [await score([both("A", "A"), both("A", "A")]), await score([both("A", "A"), ""])];
  assert.deepEqual(summarize(groups), {
    slateReward: 0.5,
    rankReward: 0.5,
    wellFormed: 0.75,
    flatGroups: 0.5,
    rewardFailures: 0,
  });
});

Deno.test("each repeat within the cap costs its own phase the repeat penalty", async () => {
  assert.deepEqual(await rewardsOf(both("A, B, B, A", "A, A"), "reward.repeat_penalty=0.25"), [0.5, 0.75]);
  assert.deepEqual(await rewardsOf(both("A, B, B, A", "A, A")), [1, 1]);
  assert.deepEqual(await rewardsOf(both("A", Array(9).fill("A").join()), "reward.repeat_penalty=0.25"), [
    1,
    1 - 0.5 - 4 * 0.25,
  ]);
});
