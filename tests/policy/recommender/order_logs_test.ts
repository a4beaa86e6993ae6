import assert from "node:assert/strict";
import { join } from "node:path";
import { openBackend } from "../../../compute/open.ts";
import { loadDataset } from "../../../data/dataset.ts";
import { prepare } from "../../../data/prepare.ts";
import { DEFAULT_BLEND } from "../../../policy/pointer/recommender/blend.ts";
import { ItemCatalogue } from "../../../policy/pointer/recommender/catalogue.ts";
import { describeUnreachable } from "../../../policy/pointer/recommender/examples.ts";
import { evaluate } from "../../../ranking/metrics.ts";
import { scratch } from "../../support/scratch.ts";
import { example, trained } from "./shop.ts";

/** Purchases at random, dated by day, and sorted by customer, date and item. */
const SORTED = join(import.meta.dirname!, "../../fixtures/order-logs/sorted.csv.gz");

async function learn(backend, options, steps) {
  using folder = scratch();
  await prepare("interactions", SORTED, folder.path("data"), options);
  const data = await loadDataset({ dir: folder.path("data") });
  return {
    ...data,
    recommender: await trained(backend, new ItemCatalogue(data.items), data.sequences, steps),
  };
}

Deno.test("a recommender finds nothing to learn in the sorting of an export", async () => {
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  const recallOf = async (options) => {
    const { test, recommender } = await learn(backend, { split: "last", ...options }, 80);
    using _ = recommender;
    const rankings = await recommender.rank(test, DEFAULT_BLEND);
    return evaluate(test, rankings.map((ranking) => ({ ranking })))["recall@5"];
  };
  const [shuffled, sorted] = [await recallOf({}), await recallOf({ keepOrder: true })];
  // Chance is 5 of 20.
  assert.ok(shuffled < 0.35 && sorted > 0.5, `${shuffled} ${sorted}`);
});

Deno.test("where repeats do not count, nothing that a user ever had is retrieved", async () => {
  await using backend = await openBackend({ backend: "cpu", threads: 1 });
  const { test, sequences, recommender } = await learn(backend, {}, 0);
  using _ = recommender;
  const itemsOf = new Map(sequences.map(({ user, items }) => [user, items]));
  for (const { id, candidates } of await recommender.retrieve(test, 10)) {
    const had = itemsOf.get(id.split(":")[0]) ?? [];
    assert.ok(candidates.length === 10 && candidates.every((one) => !had.includes(one.id)), id);
  }
  const withRepeat = [...test, example("again", ["tea"], "tea")];
  assert.match(
    describeUnreachable(withRepeat, { model: { repeats: false } })[0],
    /^1 examples have an answer in/,
  );
});
