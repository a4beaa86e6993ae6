import assert from "node:assert/strict";
import { range, sum } from "../../base/lists.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { BLOCKS } from "../../ranking/names.ts";
import { byScore } from "../../ranking/order.ts";
import { exampleOf } from "../support/examples.ts";
import { LISTENER, QUESTION, specFor, tinyModel } from "../support/models.ts";
import { assertNear, backend, examples, itemPolicy } from "./items.ts";

const idsOf = ({ candidates }) => candidates.map(({ id }) => id);
const firstBlock = ({ completions }, format) =>
  completions[0].answer[BLOCKS[format][0]].map(({ name }) => name);

for (const format of ["two-block", "rank-only", "select", "rank-slate"]) {
  Deno.test(`the item model prefers what it would have written, had its last pick been absent: ${format}`, async () => {
    using policy = await itemPolicy({ reward: { slate_cap: 3, rank_cap: 3 } });
    const groups = await policy.greedy(examples, { format });
    const orders = (await policy.preferences(groups, { format })).map((scores, i) =>
      byScore(examples[i], scores)
    );
    const written = groups.map((group) => firstBlock(group, format));
    const without = examples.map((example, index) => ({
      ...example,
      candidates: example.candidates.filter(({ id }) => id !== written[index].at(-1)),
    }));
    const again = (await policy.greedy(without, { format })).map((group) => firstBlock(group, format));
    let compared = 0;
    written.forEach((ids, index) => {
      assert.deepEqual(orders[index].slice(0, ids.length), ids);
      if (again[index].length < ids.length) return;
      assert.equal(orders[index][ids.length], again[index][ids.length - 1]);
      compared++;
    });
    assert.ok(compared >= 12, `only ${compared} answers went on`);
  });
}

function groupSaying(policy, example, targets) {
  const completions = targets.map((ids) => {
    const tokens = policy.codec.write(example, { slate: ids, rank: ids.slice(0, 1) });
    return { ...policy.codec.read(example, tokens), tokens, logProbs: new Float32Array(tokens.length) };
  });
  return { example, prompt: policy.codec.prompt(example), completions };
}

/** Each other candidate's share of the probability of following `before`, by teacher forcing under the grammar. */
async function sharesAfter(policy, example, before) {
  const others = idsOf(example).filter((id) => !before.includes(id));
  // An entry is followed by the end of the block or by another entry: the first token that differs decides which.
  const ways = others.flatMap((id, at) => [[...before, id], [...before, id, others.at(at - 1)]]);
  const group = groupSaying(policy, example, ways);
  const [logProbs] = await new Trainer(policy).logProbs([group]);
  const chances = others.map((_, at) => {
    const [ended, continued] = [0, 1].map((way) => group.completions[2 * at + way].tokens);
    const through = ended.findIndex((token, position) => token !== continued[position]) + 1;
    return sum([0, 1].map((way) => Math.exp(sum(logProbs[2 * at + way].subarray(0, through)))));
  });
  return new Map(others.map((id, at) => [id, Math.log(chances[at] / sum(chances))]));
}

for (const family of ["qwen3", "qwen3_5"]) {
  Deno.test(`a language model's preference is a name's probability in the last entry's place: ${family}`, async () => {
    const rollout = { grammar: true, temperature: 1 };
    using policy = await openPolicy(await specFor(tinyModel(family), { rollout }), backend);
    const answers = [[QUESTION, ["P3", "P11"]], [LISTENER, ["Blur"]]];
    const preferences = await policy.preferences(
      answers.map(([one, ids]) => groupSaying(policy, one, [ids])),
    );
    for (const [index, [example, ids]] of answers.entries()) {
      const expected = await sharesAfter(policy, example, ids.slice(0, -1));
      const leftOut = idsOf(example).filter((id) => !ids.includes(id));
      const found = leftOut.map((id) => preferences[index][idsOf(example).indexOf(id)]);
      assertNear(found, leftOut.map((id) => expected.get(id)), 1e-3);
      assert.deepEqual(byScore(example, preferences[index]).slice(0, ids.length), ids);
    }
  });
}

Deno.test("where free text names nothing, the whole pool shares the first entry's probability", async () => {
  const spec = await specFor(tinyModel("qwen3"), { rollout: { grammar: false, max_tokens: 4 } });
  using policy = await openPolicy(spec, backend);
  // The long pair leaves room for few forks at a time, so that they take several rounds.
  const names = [...range(40).map((n) => `${n}`), ...["x", "y"].map((end) => "a b ".repeat(20) + end)];
  const pools = [exampleOf(names, []), exampleOf(["Blur"], []), LISTENER];
  for (const format of ["two-block", "rank-only"]) {
    const groups = await policy.greedy(pools, { format });
    assert.deepEqual(groups.map(({ completions }) => completions[0].answer), [{}, {}, {}]);
    const preferences = await policy.preferences(groups, { format });
    assertNear(preferences.map((logProbs) => sum(logProbs.map(Math.exp))), [1, 1, 1], 1e-4);
    assert.equal(new Set(preferences[0]).size, names.length);
    assertNear(await policy.preferences(groups.slice(2), { format }), preferences.slice(2), 1e-3);
  }
  assert.deepEqual(await policy.preferences([]), []);
});
