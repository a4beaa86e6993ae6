import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { parseExample } from "../../data/examples.ts";
import { KINDS, openPolicy } from "../../policy/kinds.ts";
import { LocalRanker } from "../../serving/ranker.ts";
import { assertNear, backend, itemPolicy } from "../policy/items.ts";
import { IDS } from "../policy/recommender/shop.ts";
import { specFor, tinyModel } from "../support/models.ts";
import { openPointer } from "../support/pointer.ts";
import { scratch } from "../support/scratch.ts";
import { saveShop } from "./shop.ts";

const WORDS = "wool steel river pond north copper brass newt egret light small large tent".split(" ");
const phrase = (random) => random.sample(WORDS, 2 + random.below(4)).join(" ");

/** All requests have the same id, and give the same few ids to different things. */
function candidatesOf(random, known) {
  const ids = random.sample(
    [...range(6).map((at) => `P${at + 1}`), ...known.slice(0, 4)],
    2 + random.below(5),
  );
  return ids.map((id) => known.includes(id) ? id : { id, title: phrase(random), text: phrase(random) });
}

const question = (random) => ({ query: phrase(random), candidates: candidatesOf(random, []) });
const shopper = (known) => (random) => ({
  history: random.sample([...known.slice(0, 8), "P1", "P2"], random.below(5)),
  candidates: candidatesOf(random, known),
});
const retrieving = (random) => ({
  history: random.sample([...IDS.slice(0, 8), "P1", "P2"], random.below(5)),
  where: random.sample([{}, { aisle: "tea" }, { in_stock: true }], 1)[0],
});

const saving = (open) => async (dir) => {
  using policy = await open();
  await policy.save(dir);
};

const CASES = {
  recommender: [saveShop, (random) => (random.below(3) ? shopper(IDS) : retrieving)(random)],
  evidence: [saving(() => openPointer(backend)), question],
  item: [saving(itemPolicy), shopper(range(24).map((at) => `item ${at}`))],
  language: [
    saving(async () => {
      const settings = { rollout: { grammar: true, max_tokens: 24 }, reward: { slate_cap: 2, rank_cap: 1 } };
      const prompt = { evidence: { "two-block": "{candidates}\nOn {query}" } };
      return openPolicy(await specFor(tinyModel("qwen3"), { ...settings, prompt }), backend);
    }),
    question,
  ],
};

for (const { name } of KINDS) {
  Deno.test(`an answer of the ${name} policy does not depend on its batch`, async () => {
    const [save, draw] = CASES[name];
    using folder = scratch();
    await save(folder.dir);
    await using ranker = await LocalRanker.load(folder.dir, { backend: "cpu", threads: 1 });
    const random = new Random("batches", name);
    const requests = range(name === "language" ? 4 : 12).map(() => ({
      example: parseExample({ id: "same", ...draw(random) }, "request", { labelled: false, pooled: false }),
      topK: [undefined, 3, 12][random.below(3)],
    }));
    const alone = new Map();
    for (const request of requests) alone.set(request, (await ranker.rank([request]))[0]);
    assert.ok(new Set(alone.values().map(({ ranking }) => String(ranking))).size > 2);

    for (const batch of [requests, random.sample(requests, requests.length - 1)]) {
      (await ranker.rank(batch)).forEach(({ scores, ...answer }, at) => {
        const { scores: expectedScores, ...expected } = alone.get(batch[at]);
        assert.deepEqual(answer, expected);
        if (expectedScores) assertNear(scores, expectedScores, 1e-4);
      });
    }
  });
}
