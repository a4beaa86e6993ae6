import * as fc from "fast-check";
import assert from "node:assert/strict";
import { decodeExample, encodeExample } from "../../actors/messages.ts";
import { range, sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { exampleToJson, parseExample } from "../../data/examples.ts";
import { parseConfig } from "../../policy/config.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { withSlates } from "../../ranking/baselines/slates.ts";
import { withinLimits } from "../../ranking/limits.ts";
import { repair } from "../../ranking/repair.ts";
import { namesIn } from "../../ranking/rewards.ts";
import { warmStartTarget } from "../../ranking/targets.ts";
import { LocalRanker } from "../../serving/ranker.ts";
import { parseRequest } from "../../serving/request.ts";
import { specFor, tinyModel } from "../support/models.ts";
import { openPointer } from "../support/pointer.ts";
import { refused, scratch } from "../support/scratch.ts";
import { assertNear, backend } from "./items.ts";

const LIMITS = { total: { price: 10 }, each: { tags: 2 } };

/** Every third has limits of its own, under which some pools have nothing that fits. */
function problem(seed) {
  const random = new Random("limits", seed);
  const candidates = range(7).map((at) => ({
    id: `P${at + 1}`,
    text: range(1 + random.below(4)).map(() => "river").join(" "),
    ...(at === 0 || random.next() < 0.9) && { price: random.below(80) / 10 },
    tags: random.sample(["a", "b", "c"], random.below(3)),
  }));
  const limits = seed % 3 === 0 ? { total: { words: random.below(6) } } : undefined;
  return parseExample({
    id: `q${seed}`,
    query: "river",
    candidates,
    relevant: random.sample(["P1", "P2", "P3", "P4"], 3),
    limits,
  }, "q");
}

const NOTHING_FITS = { ...problem(24), limits: { total: { words: 0 }, each: {} } };
const PROBLEMS = [...range(24).map(problem), NOTHING_FITS];

function keeps({ candidates, limits }, ids) {
  const picks = candidates.filter(({ id }) => ids.includes(id));
  if (limits) return sum(picks.map(({ text }) => text.split(" ").length)) <= limits.total.words;
  const tags = Object.values(Object.groupBy(picks.flatMap(({ fields }) => fields.tags), String));
  return sum(picks.map(({ fields }) => Math.round(10 * fields.price))) <= 100 &&
    tags.every(({ length }) => length <= 2);
}

/** It keeps the limits, and is empty only if it has to be. */
function assertKeeps(example, ids) {
  assert.ok(keeps(example, ids), `${example.id}: ${ids}`);
  assert.equal(ids.length === 0, !example.candidates.some(({ id }) => keeps(example, [id])), example.id);
}

Deno.test("the order within limits is the greedy one, and targets and repaired answers keep them", () => {
  const config = parseConfig({ limits: LIMITS });
  fc.assert(
    fc.property(fc.nat(), (seed) => {
      const [example, random] = [problem(seed), new Random(seed)];
      const ids = random.shuffled(example.candidates.map(({ id }) => id));
      const greedy = ids.reduce((kept, id) => keeps(example, [...kept, id]) ? [...kept, id] : kept, []);
      assert.deepEqual(withinLimits(example, ids, LIMITS), greedy);
      assertKeeps(example, warmStartTarget(example, config, random).slate);
      const block = (names) => names.map((name) => ({ name, inPool: true }));
      const { slate, ranking } = repair(
        { slate: block(ids), rank: block(ids.slice(random.below(8))) },
        example,
        config,
      );
      assertKeeps(example, slate);
      assert.ok(ranking.every((id) => slate.includes(id)));
      assert.deepEqual(decodeExample(encodeExample(example)), parseExample(exampleToJson(example), "q"));
    }),
    { seed: 1, numRuns: 300 },
  );
});

const language = async (rollout, more) =>
  await openPolicy(
    await specFor(tinyModel("qwen3"), { ...more, rollout: { grammar: true, ...rollout } }),
    backend,
  );
const POLICIES = {
  "the pointer": (more) => openPointer(backend, more, PROBLEMS),
  "the pointer under a recall reward": (more) =>
    openPointer(backend, { ...more, reward: { slate: "recall" } }, PROBLEMS),
  "the pointer with the paper's warm start": (more) =>
    openPointer(backend, { ...more, warm_start: { target: "paper" } }, PROBLEMS),
  "the pointer that only ranks": (more) =>
    openPointer(backend, { ...more, prompt: { format: "rank-only" } }, PROBLEMS),
  // Left to itself, a random model ends its slates before a limit binds.
  "a language model": (more) => language({ group_size: 3, fill: true }, more),
};

for (const [name, open] of Object.entries(POLICIES)) {
  Deno.test(`${name} keeps its limits in the warm start, the sampler, the learner and full answers`, async () => {
    using policy = await open({ limits: LIMITS });
    const some = name.includes("pointer") ? PROBLEMS : [...PROBLEMS.slice(0, 6), NOTHING_FITS];
    const groups = await policy.sample(some.map((example, seed) => ({ example, seed })));
    const slates = groups.flatMap(({ example, completions }) =>
      completions.map(({ answer }) => [example, namesIn(answer.slate ?? answer.rank)])
    );
    for (const [example, slate] of slates) assertKeeps(example, slate);
    assert.ok(slates.some(([, { length }]) => length === 0) && slates.some(([, { length }]) => length > 2));

    using trainer = new Trainer(policy);
    assertNear(
      await trainer.logProbs(groups),
      groups.map(({ completions }) => completions.map(({ logProbs }) => logProbs)),
      1e-4,
    );
    await trainer.begin("warm-start");
    const update = await trainer.warmStart(groups.map(({ example }) => example), {
      seed: 1,
      learningRate: 1e-3,
    });
    assert.ok(update.applied && update.loss < 100);

    using folder = scratch();
    await policy.save(folder.dir);
    await using ranker = await LocalRanker.load(folder.dir, { backend: "cpu", threads: 1 });
    const answers = await ranker.rank(
      some.map((example) => parseRequest({ ...exampleToJson(example), top_k: 7 }, ranker.info)),
    );
    answers.forEach(({ slate, ranking }, at) => {
      for (const ids of [slate, ranking]) assertKeeps(some[at], ids);
      assert.ok(
        some[at].candidates.every(({ id }) => ranking.includes(id) || !keeps(some[at], [...ranking, id])),
      );
    });
  });
}

Deno.test("a limit's field is a feature of the pointer", async () => {
  using policy = await openPointer(
    backend,
    { limits: LIMITS, model: { fields: ["words", "tags"] } },
    PROBLEMS,
  );
  assert.deepEqual(policy.spec.fields.map(({ name }) => name), ["words", "tags", "price"]);
});

Deno.test("a baseline's slate is cut from the candidates that fit", async () => {
  const order = (examples) =>
    examples.map(({ candidates }) => ({
      ranking: candidates.map(({ id }) => id),
      scores: range(7).reverse(),
    }));
  const longest = (_, answers) => answers.map(({ slate }) => ({ rewards: { slate: slate.length } }));
  const data = { validation: PROBLEMS, test: PROBLEMS };
  const config = parseConfig({ limits: LIMITS });
  const everything = [({ ranking }) => ({ ranking, slate: ranking })];
  for (const cuts of [undefined, everything]) {
    const predictions = await (await withSlates(data.validation, order, config, longest, cuts))(data.test);
    PROBLEMS.forEach((example, at) =>
      assert.deepEqual(predictions[at].slate, withinLimits(example, order([example])[0].ranking, LIMITS))
    );
  }
});

Deno.test("a limit that cannot be kept, or that names no field, is refused with its cause", async () => {
  const { limits } = await loadConfig(undefined, ["limits.total.words=120", "limits.each.category=2"]);
  assert.deepEqual(limits, { total: { words: 120 }, each: { category: 2 } });
  await refused(
    loadConfig(undefined, ["limits.each.category=0.5"]),
    /limits\.each\.category must be a whole number from 1/,
  );
  await refused(
    loadConfig(undefined, ["limits.each.a=1", "model.policy=item"]),
    /limits\.each is for the pointer policy/,
  );
  await refused(
    loadConfig(undefined, ["limits.each.a=1", "model.path=a/b"]),
    /limits hold only under the grammar/,
  );

  const keep = (limits) => () =>
    withinLimits(parseRequest({ ...exampleToJson(PROBLEMS[1]), limits }, { fields: [] }).example, [], LIMITS);
  assert.throws(keep({ totl: { price: 3 } }), /request: "limits": .*"totl"/);
  assert.throws(keep({ total: { price: "3" } }), /request: "limits\.total\.price"/);
  assert.throws(keep({ each: { tag: 1 } }), /limits\.each names "tag".* Did you mean "tags"/);
  assert.throws(keep({ total: { tags: 1 } }), /limits\.total names "tags", but no candidate has a number/);
});
