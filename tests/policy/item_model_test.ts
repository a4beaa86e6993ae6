import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { loadPolicy } from "../../policy/model_folder.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { byScore } from "../../ranking/order.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { assertNear, backend, example, examples, itemPolicy, sample } from "./items.ts";

const names = (entries) => entries.map(({ name }) => name);

Deno.test("with equal weights the ratio is 1, under the grammar, top-p and any temperature", async () => {
  for (const temperature of [0.6, 1, 1.5]) {
    using policy = await itemPolicy({ rollout: { temperature, top_p: 0.8 } });
    const groups = await sample(policy);
    const sampled = groups.map(({ completions }) => completions.map(({ logProbs }) => logProbs));
    assertNear(await new Trainer(policy).logProbs(groups), sampled);
  }
});

Deno.test("completions keep to the pool, then to the slate, and tags are not trained", async () => {
  using policy = await itemPolicy({ rollout: { temperature: 3, top_p: 1 } });
  for (const { example, completions } of await sample(policy, 8)) {
    for (const { answer, phases, text } of completions) {
      const [slate, rank] = [names(answer.slate), names(answer.rank)];
      assert.ok(slate.length >= 1 && slate.length <= 4 && new Set(slate).size === slate.length);
      assert.ok(rank.length >= 1 && rank.length <= 3 && new Set(rank).size === rank.length);
      assert.ok(slate.every((id) => example.candidates.some((candidate) => candidate.id === id)));
      assert.ok(rank.every((id) => slate.includes(id)));
      assert.deepEqual([...phases], [...slate.map(() => 1), 0, ...rank.map(() => 2), 0]);
      assert.deepEqual(parseCompletion(text, example, "two-block").answer, answer);
    }
  }
});

Deno.test("a group's completions differ, a seed repeats them, and another seed gives others", async () => {
  using policy = await itemPolicy();
  const texts = async (seed) => (await sample(policy, 1, seed))[0].completions.map(({ text }) => text);
  assert.ok(new Set(await texts(1)).size >= 6);
  assert.deepEqual(await texts(1), await texts(1));
  assert.notDeepEqual(await texts(1), await texts(2));
});

Deno.test("items that training never saw are ranked and told apart, a whole pool of them too", async () => {
  using policy = await itemPolicy();
  const pool = range(1000).map((index) => `new ${index}`);
  const unseen = example("new", ["never heard of", "item 1"], pool);
  assert.equal(new Set(policy.decoder.catalogue.pool(unseen)).size, 1000);
  assert.deepEqual(byScore(unseen, (await policy.scorePools([unseen]))[0]).toSorted(), pool.toSorted());
  const [{ completions: [{ answer }] }] = await policy.greedy([example("few", [], pool.slice(0, 3))]);
  assert.ok(names(answer.rank).every((id) => pool.slice(0, 3).includes(id)));
});

Deno.test("a policy that is given new weights samples like a fresh one with them", async () => {
  using trained = await itemPolicy();
  using trainer = new Trainer(trained);
  await trainer.begin("pretrain");
  await trainer.pretrain(examples, { seed: 1, learningRate: 0.05 });
  using used = await itemPolicy();
  const before = await sample(used);
  await used.importWeights(await trained.exportWeights());
  assert.deepEqual(await sample(used), await sample(trained));
  assert.notDeepEqual(await sample(used), before);
});

Deno.test("another model's weights are refused whole", async () => {
  using policy = await itemPolicy();
  using other = await itemPolicy({ model: { policy: "item", width: 16, layers: 1 } });
  const before = await policy.exportWeights();
  await assert.rejects(policy.importWeights(await other.exportWeights()), /model\.layers\.1\..* is missing/);
  assert.deepEqual(await policy.exportWeights(), before);
});

Deno.test("pretraining learns what follows a history, and the scorer's warm start keeps it", async () => {
  using policy = await itemPolicy({ pretrain: { dropout: 0.05 }, warm_start: { target: "scorer" } });
  using trainer = new Trainer(policy);
  const hits = (tops) => tops.filter((id, index) => examples[index].relevant.has(id)).length;
  await trainer.begin("pretrain");
  for (const seed of range(60)) await trainer.pretrain(examples, { seed, learningRate: 0.02 });
  assert.ok(
    hits((await policy.scorePools(examples)).map((scores, i) => byScore(examples[i], scores)[0])) >= 22,
  );
  await trainer.begin("warm-start");
  for (const seed of range(60)) await trainer.warmStart(examples, { seed, learningRate: 0.01 });
  assert.ok(
    hits((await policy.greedy(examples)).map(({ completions }) => completions[0].answer.rank[0].name)) >= 20,
  );
});

Deno.test("a saved model ranks as before, and a damaged or newer one is refused", async () => {
  const dir = await Deno.makeTempDir();
  try {
    using policy = await itemPolicy();
    await policy.save(dir);
    using loaded = await loadPolicy(dir, backend);
    assert.deepEqual(await loaded.greedy(examples), await policy.greedy(examples));
    const weights = join(dir, "model.safetensors");
    await Deno.writeFile(weights, (await Deno.readFile(weights)).fill(0, -400));
    await assert.rejects(
      loadPolicy(dir, backend),
      /is damaged: model\.safetensors does not match its checksum/,
    );
    await Deno.remove(weights);
    await assert.rejects(loadPolicy(dir, backend), /is damaged: model\.safetensors is missing/);
    await Deno.writeTextFile(join(dir, "fgrpo.json"), '{"format_version": 99}');
    await assert.rejects(loadPolicy(dir, backend), /format 99, from a newer fgrpo/);
    await assert.rejects(loadPolicy(join(dir, "absent"), backend), InputError);
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
});

Deno.test("the item model refuses a query by the example's id", async () => {
  using policy = await itemPolicy();
  await assert.rejects(policy.greedy([{ ...examples[0], id: "q7", task: "evidence" }]), /"q7" has a query/);
});
