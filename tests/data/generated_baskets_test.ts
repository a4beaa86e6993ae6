import assert from "node:assert/strict";
import { loadDataset } from "../../data/dataset.ts";
import { generateBaskets } from "../../data/generated_baskets.ts";

Deno.test("generated baskets follow on from their shoppers' sequences, in full pools of the catalogue", async () => {
  const { train, validation, test, sequences, items, notes } = await loadDataset({ generated: "baskets" });
  assert.deepEqual(notes, []);
  const categories = new Map(items.map(({ id, fields }) => [id, fields.category]));
  const bought = new Map(sequences.map(({ user, items }) => [user, items]));
  for (const { candidates, relevant } of [...train, ...validation, ...test]) {
    assert.ok(relevant.size > 1 && relevant.size <= 10);
    assert.equal(new Set(candidates.map(({ id }) => id)).size, train[0].candidates.length);
    assert.ok(candidates.every(({ id, fields }) => fields.category === categories.get(id)));
  }
  for (const { id, history, relevant } of train) {
    const [user, place] = id.split(":");
    const window = bought.get(user).slice(place - 1 - history.length, place - 1 + relevant.size);
    assert.deepEqual(window, [...history, ...relevant.keys()]);
  }
  assert.ok([...validation, ...test].every(({ id }) => !bought.has(id.split(":")[0])));
  assert.deepEqual(generateBaskets().sequences, sequences);
});
