import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../../base/lists.ts";
import { loadPolicy } from "../../../policy/model_folder.ts";
import { firstStagePointer } from "../../../policy/pointer/weights.ts";
import { predictionOf } from "../../../ranking/metrics.ts";
import { byScore } from "../../../ranking/order.ts";
import { writeSafetensors } from "../../../storage/safetensors/file.ts";
import { openPointer, twoHopExamples, warmUp } from "../../support/pointer.ts";
import { scratch } from "../../support/scratch.ts";
import { backend } from "../items.ts";

Deno.test("the first stage's weights take the best of its order, to any size that they can count", async () => {
  using policy = await openPointer(backend, { rollout: { empty_slates: true } });
  const examples = twoHopExamples(4).map((example) => ({
    ...example,
    candidates: range(5).flatMap((copy) => twoHopExamples(1, `${example.id} ${copy}`)[0].candidates)
      .map((one, at) => ({ ...one, id: `P${at}` })),
  }));
  for (const [size, length] of [[1, 1], [3, 3], [7, 7], [8, 10], [10, 10]]) {
    await policy.loadWeights(firstStagePointer(policy.trainable.shapes, 1, size), "first stage");
    for (const { example, completions } of await policy.greedy(examples)) {
      const order = byScore(example, example.candidates.map(({ encoding }) => encoding.score));
      const { slate, ranking } = predictionOf(completions[0].answer, "two-block");
      assert.deepEqual([slate, ranking], [order.slice(0, length), order.slice(0, Math.min(5, length))]);
    }
  }
});

Deno.test("a model's scores are those from before RL, whatever it has learned to pick", async () => {
  using folder = scratch();
  using policy = await openPointer(backend);
  const examples = (await warmUp(policy, twoHopExamples(16), 10)).slice(0, 4);
  const before = await policy.greedy(examples);
  const scores = await policy.preferences(before);
  await writeSafetensors(join(folder.dir, "relevance.safetensors"), policy.trainable.lazy());
  await policy.loadWeights(firstStagePointer(policy.trainable.shapes, 1, 5), "other picks");
  await policy.save(folder.dir);

  using loaded = await loadPolicy(folder.dir, backend);
  const after = await loaded.greedy(examples);
  assert.notDeepEqual(after[0].completions[0].answer, before[0].completions[0].answer);
  assert.notDeepEqual(await policy.preferences(after), scores);
  assert.deepEqual(await loaded.preferences(after), scores);
});
