import assert from "node:assert/strict";
import { range } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { openBackend } from "../../../compute/open.ts";
import { blendOf, fitBlend, SIGNALS } from "../../../policy/pointer/recommender/blend.ts";
import { reduceTitles } from "../../../policy/pointer/recommender/catalogue.ts";
import { VECTOR_FEATURES } from "../../../policy/pointer/recommender/features.ts";
import { holdOut } from "../../../policy/pointer/recommender/hold_out.ts";
import { dot } from "../../../policy/pointer/recommender/vectors.ts";
import { aisleOf, AISLES, catalogueOfIds, encodedTitle, example, IDS, shoppers, trained } from "./shop.ts";

const open = () => openBackend({ backend: "cpu", threads: 1 });
const titled = (ids) => catalogueOfIds(ids, reduceTitles(ids.map(encodedTitle)));
const alone = (wanted) => blendOf((name) => Number(name === wanted));
const signal = ({ vector }, name) => vector[SIGNALS.indexOf(name)];
const idsOf = ({ candidates }) => candidates.map(({ id }) => id);
const valuesOf = ({ score, vector }) => [score, ...vector];
const embedder = { encode: (inputs) => inputs.map(([title]) => ({ vector: encodedTitle(title) })) };

Deno.test("the scorer learns what goes together, and its vectors say so", async () => {
  await using backend = await open();
  using recommender = await trained(backend, catalogueOfIds(IDS), shoppers(80), 60);
  const history = IDS.slice(10, 12);
  const [pool] = await recommender.retrieve([{ history }], 8, alone("scorer"));
  assert.deepEqual(idsOf(pool).toSorted(), IDS.slice(12, 20));

  const [rows] = await recommender.describe([
    example("e", history, "other", [IDS[12], IDS[13], IDS[0], "new"]),
  ], "given");
  const [first, second, far] = rows.map((row) => row.vector.subarray(-VECTOR_FEATURES));
  assert.ok(Math.abs(dot(first, first) - 1) < 1e-5 && dot(first, second) > dot(first, far) + 0.3);
  assert.deepEqual(rows[3], rows[4]);
  assert.ok(signal(rows[3], "unseen") === 1 && signal(rows[3], "scorer") < signal(rows[0], "scorer"));
});

Deno.test("an item that training never saw is ranked by its title, in a history too", async () => {
  await using backend = await open();
  const unsold = AISLES.map((aisle) => `${aisle}-unsold`);
  const outside = AISLES.map((aisle) => `${aisle}-outside`);
  using recommender = await trained(backend, titled([...IDS, ...unsold]), shoppers(80), 60, embedder);
  for (const blend of ["scorer", "title_recent"].map(alone)) {
    for (const pool of [unsold, outside]) {
      const examples = AISLES.map((aisle) => example(aisle, [`${aisle}-new`], pool[3], pool.slice(0, 3)));
      const rankings = await recommender.rank(examples, blend);
      assert.deepEqual(rankings.map(([best]) => aisleOf(best)), AISLES);
    }
  }
});

Deno.test("retrieval is the catalogue in the order of the first feature, less history and exclusions", async () => {
  await using backend = await open();
  for (const catalogue of [catalogueOfIds(IDS), titled(IDS)]) {
    using recommender = await trained(backend, catalogue, shoppers(12), 2);
    const blend = blendOf((name) => new Random(name).normal());
    const histories = [[], ["tea stranger"], [IDS[3]], [...IDS.slice(5, 14), "stranger"]];
    const exclude = [IDS[20], "stranger"];
    recommender.blends = { given: blend, retrieved: blend };
    const pools = await recommender.retrieve(histories.map((history) => ({ history, exclude })), 100);
    for (const [index, history] of histories.entries()) {
      const pool = idsOf(pools[index]);
      assert.deepEqual(new Set(pool), new Set(IDS).difference(new Set([...history, ...exclude])));
      const whole = example("e", history, pool.at(-1), pool.slice(0, -1));
      const rows = (await recommender.describe([whole], "given"))[0].map(valuesOf);
      assert.ok(
        rows.every((row, at) => row.every(Number.isFinite) && row[0] <= rows[Math.max(0, at - 1)][0] + 1e-4),
      );
      const [[single]] = await recommender.describe([example("e", history, pool[0])], "given");
      assert.ok(valuesOf(single).every((value, at) => Math.abs(value - rows[0][at]) < 1e-5));
    }
  }
  assert.equal(backend.liveTensors, 0);
});

Deno.test("without an encoder, titles are compared by their words", async () => {
  await using backend = await open();
  using recommender = await trained(backend, catalogueOfIds(IDS), [], 0);
  const [pool] = await recommender.retrieve([{ history: ["Green OAK table"] }], 10, alone("words_recent"));
  assert.deepEqual(idsOf(pool), IDS.slice(20, 30));
});

Deno.test("a held-out example's features are the same whatever its user chose next", async () => {
  await using backend = await open();
  const users = shoppers(24);
  const train = users.map(({ user, items }) => example(`${user}:5`, items.slice(0, 4), items[4], [IDS[0]]));
  const { examples } = holdOut(users, train);
  const held = new Set(examples.map(({ id }) => id.split(":")[0]));
  const changed = users.map(({ user, items }) => ({
    user,
    items: held.has(user) ? items.with(4, IDS[0]) : items,
  }));
  const featuresFrom = async (sequences) => {
    using recommender = await trained(backend, catalogueOfIds(IDS), sequences, 3);
    return await recommender.describe(examples, "given");
  };
  assert.deepEqual(
    await featuresFrom(holdOut(changed, train).sequences),
    await featuresFrom(holdOut(users, train).sequences),
  );
  assert.notDeepEqual(await featuresFrom(changed), await featuresFrom(users));
});

Deno.test("fitting finds the blend that made the choices", async () => {
  const random = new Random("choices");
  const truth = Float32Array.from(SIGNALS, () => 0.4 * random.normal());
  const pools = range(2000).map(() => {
    const signals = range(5).map(() => truth.map(() => random.normal()));
    const noisy = signals.map((row) => dot(truth, row) - Math.log(-Math.log(random.next())));
    return { signals, grades: noisy.map((value) => Number(value === Math.max(...noisy))) };
  });
  const blend = await fitBlend(pools);
  SIGNALS.forEach((name, index) => assert.ok(Math.abs(blend[name] - truth[index]) < 0.15, name));
});
