import assert from "node:assert/strict";
import * as fc from "fast-check";
import { mean, range, sum } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import { openBackend } from "../../../compute/open.ts";
import type { Group } from "../../../policy/group.ts";
import { exportModel } from "../../../policy/language/export.ts";
import { loadPolicy, readModelFolder } from "../../../policy/model_folder.ts";
import { fieldsOfRun } from "../../../policy/pointer/spec.ts";
import { PointerGrammar, STOP } from "../../../policy/pointer/grammar.ts";
import type { PointerPolicy } from "../../../policy/pointer/policy.ts";
import { Trainer } from "../../../policy/training/trainer.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../../ranking/answer.ts";
import type { Example } from "../../../ranking/example.ts";
import { evaluate, predictionOf } from "../../../ranking/metrics.ts";
import { byScore } from "../../../ranking/order.ts";
import { parseCompletion } from "../../../ranking/parse.ts";
import { scoreGroup, summarize } from "../../../ranking/score.ts";
import { exampleOf } from "../../support/examples.ts";
import { CHINESE, openPointer, tinyEncoder, twoHopExamples, warmUp } from "../../support/pointer.ts";
import { refused, scratch } from "../../support/scratch.ts";

const cpu = () => openBackend({ backend: "cpu", threads: 1 });
const prompts = (examples: readonly Example[], base = 0) =>
  examples.map((example, i) => ({ example, seed: base + i }));

async function metricsOf(policy: PointerPolicy, examples: readonly Example[]) {
  const groups = await policy.greedy(examples);
  return evaluate(
    examples,
    groups.map(({ completions }) => predictionOf(completions[0].answer, "two-block")),
  );
}

function scored(policy: PointerPolicy, groups: readonly Group[]) {
  const scores = groups.map((group) => scoreGroup(group, policy.config));
  return { scores, groups: groups.map((group, i) => ({ ...group, advantages: scores[i].advantages })) };
}

Deno.test("every walk of the pointer's grammar is a well-formed answer within the caps", () => {
  const format = fc.constantFrom("two-block", "rank-only", "select", "rank-slate");
  const size = fc.integer({ min: 1, max: 7 });
  fc.assert(
    fc.property(size, size, size, format, fc.nat(), (poolSize, slate_cap, rank_cap, format, seed) => {
      const example = exampleOf(range(poolSize).map((i) => `item ${i}`), []);
      const grammar = new PointerGrammar(example, {
        reward: { slate_cap, rank_cap },
        limits: { total: {}, each: {} },
        rollout: { empty_slates: seed % 2 === 1 },
      }, format);
      const [random, tokens] = [new Random(seed), []];
      for (let decision = grammar.start; decision; decision = grammar.next(decision, tokens.at(-1))) {
        tokens.push(random.sample(decision.allowed, 1)[0]);
      }
      const { answer, text, phases } = grammar.read(Int32Array.from(tokens));
      assert.deepEqual(parseCompletion(text, example, format).answer, answer);
      const { slate, ranking, wellFormed } = predictionOf(answer, format);
      const offered = slate ?? example.candidates.map(({ id }) => id);
      assert.ok(
        wellFormed && new Set(offered).size === offered.length && ranking.every((id) => offered.includes(id)),
      );
      assert.ok(!slate || (slate.length >= 1 - seed % 2 && slate.length <= slate_cap));
      assert.equal(
        new Set(ranking).size,
        format === "select" ? offered.length : Math.min(rank_cap, offered.length),
      );
      const slateTokens = (slate?.length ?? 0) + Number(tokens.includes(STOP));
      assert.deepEqual([...phases], tokens.map((_, at) => at < slateTokens ? SLATE_PHASE : RANK_PHASE));
    }),
    { seed: 13, numRuns: 300 },
  );
});

Deno.test("the learner gives the pointer's samples the sampler's log-probabilities, in pools of any size", async () => {
  await using backend = await cpu();
  using policy = await openPointer(backend, { rollout: { temperature: 1.5, top_p: 0.8 } });
  const examples = (await warmUp(policy, twoHopExamples(16), 5)).slice(0, 3)
    .map((example, i) => ({ ...example, candidates: example.candidates.slice(0, [6, 1, 3][i]) }));
  const groups = await policy.sample(prompts(examples));
  assert.ok(new Set(groups[0].completions.map(({ text }) => text)).size > 1);
  const learned = (await new Trainer(policy).logProbs(groups)).flat().flatMap((values) => [...values]);
  const sampled = groups.flatMap(({ completions }) => completions.flatMap(({ logProbs }) => [...logProbs]));
  assert.equal(learned.length, sampled.length);
  learned.forEach((value, i) => assert.ok(Math.abs(value - sampled[i]) < 1e-4, `${value} and ${sampled[i]}`));
});

Deno.test("the pointer's gradient is that of the factorized surrogate, by finite differences", async () => {
  await using backend = await cpu();
  using policy = await openPointer(backend, { train: { lambda: 2 }, rollout: { group_size: 4 } });
  const examples = (await warmUp(policy, twoHopExamples(16), 5)).slice(0, 2);
  const { groups } = await scored(policy, await policy.sample(prompts(examples)));
  const trainer = new Trainer(policy);
  const { gradients } = await trainer.gradients(groups);
  const weights = new Map(
    await Promise.all(policy.trainable.lazy().map(async (w) => [w.name, await w.load()])),
  );
  const norm = Math.sqrt(sum(Object.values(gradients).flatMap((values) => [...values].map((x) => x * x))));

  async function surrogateAt(distance: number) {
    const read = (name: string) => ({
      shape: policy.trainable.shapes.get(name),
      data: weights.get(name).map((value, i) => value + distance * gradients[name][i] / norm),
    });
    await policy.loadWeights({ shapes: policy.trainable.shapes, read }, "moved");
    const logProbs = await trainer.logProbs(groups);
    return -mean(
      groups.flatMap(({ completions, advantages }, g) =>
        completions.map(({ phases, logProbs: sampled }, c) => {
          const ratio = (phase: number) =>
            mean(
              range(phases.length).filter((t) => phases[t] === phase).map((t) =>
                Math.exp(logProbs[g][c][t] - sampled[t])
              ),
            );
          return advantages[c].slate * ratio(SLATE_PHASE) + 2 * advantages[c].rank * ratio(RANK_PHASE);
        })
      ),
    );
  }
  const slope = (await surrogateAt(0.002) - await surrogateAt(-0.002)) / 0.004;
  assert.ok(norm > 0.01 && Math.abs(slope / norm - 1) < 0.03, `${slope} against ${norm}`);
});

for (
  const [script, name, kind] of [[undefined, "Latin", "cross-encoder"], [CHINESE, "Chinese", "embedder"]]
) {
  Deno.test(`the pointer finds a passage through the one before it, in ${name} with an untrained ${kind}`, async () => {
    await using backend = await cpu();
    const [train, test] = [twoHopExamples(64, "train", script), twoHopExamples(32, "test", script)];
    // The tiny encoder knows no Chinese, which it tolerates only among other text.
    const seen = [...train, ...script ? twoHopExamples(256) : []];
    using policy = await openPointer(backend, { model: { encoder: tinyEncoder(kind) } }, seen);
    assert.ok((await metricsOf(policy, test)).slate_f1 < 0.6);
    await warmUp(policy, train);
    assert.ok((await metricsOf(policy, test)).slate_f1 > 0.95);

    // Without links, the second passage is one of three that look alike.
    const pointwise = (await policy.scorePools(test)).map((scores, i) => ({
      ranking: byScore(test[i], scores).slice(0, 2),
    }));
    assert.ok(evaluate(test, pointwise)["recall@3"] < 0.85);
    const preferences = await policy.preferences(await policy.greedy(test));
    const agreeing = test.flatMap(({ candidates, relevant }, i) =>
      candidates.map(({ id }, at) => Number(preferences[i][at] > 0 === relevant.has(id)))
    );
    assert.ok(mean(agreeing) > 0.95);
  });
}

Deno.test("F-GRPO teaches the pointer to end the slate that the paper's warm start pads", async () => {
  await using backend = await cpu();
  using policy = await openPointer(backend, {
    warm_start: { target: "paper" },
    reward: { slate_cap: 4 },
    train: { beta: 0.001 },
  });
  const examples = await warmUp(policy, twoHopExamples(64), 50);
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  const rewards = [];
  for (const step of range(64)) {
    const { groups, scores } = await scored(
      policy,
      await policy.sample(prompts(new Random(step).sample(examples, 8), 8 * step)),
    );
    rewards.push(summarize(scores).slateReward);
    const { kl } = await trainer.reinforce(groups, { learningRate: 0.003 });
    assert.equal(kl > 1e-6, step > 0);
  }
  // Four picks that hold both relevant passages earn 2/3.
  assert.ok(mean(rewards.slice(0, 3)) < 0.67 && mean(rewards.slice(-5)) > 0.8, `${rewards}`);
});

Deno.test("a saved pointer holds its encoder, answers as before, and refuses histories", async () => {
  await using backend = await cpu();
  using folder = scratch();
  const test = twoHopExamples(4, "test");
  const before = await (async () => {
    using policy = await openPointer(backend);
    await warmUp(policy, twoHopExamples(16), 5);
    await policy.save(folder.path("first"));
    return await policy.preferences(await policy.greedy(test));
  })();
  Deno.renameSync(folder.path("first"), folder.path("moved"));
  assert.ok(!Deno.readTextFileSync(folder.path("moved/fgrpo.json")).includes(tinyEncoder()));
  {
    using loaded = await loadPolicy(folder.path("moved"), backend);
    assert.deepEqual(await loaded.preferences(await loaded.greedy(test)), before);
    await refused(loaded.greedy([exampleOf(["A"], [])]), /"u1" has a history, but this policy reads queries/);
  }
  assert.equal(backend.liveTensors, 0);
  await refused(exportModel(folder.path("moved"), folder.path("out")), /is the pointer policy on passages/);
  const { spec } = await readModelFolder(folder.path("moved"));
  const withModel = (model) => ({
    ...spec,
    config: { ...spec.config, model: { ...spec.config.model, ...model } },
  });
  await refused(() => fieldsOfRun(withModel({ fields: ["year"] }), [], spec), /has other model\.fields\.$/);
  await refused(() => fieldsOfRun({ ...spec, base: undefined }, [], spec), /has another model\.encoder\.$/);
  Deno.writeTextFileSync(folder.path("moved/encoder/config.json"), " ", { append: true });
  await refused(
    loadPolicy(folder.path("moved"), backend),
    /encoder\/config\.json does not match its checksum/,
  );
});
