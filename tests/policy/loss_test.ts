import assert from "node:assert/strict";
import { mean, range, sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { Gradients } from "../../policy/nn/autodiff/gradients.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { policyLoss } from "../../policy/training/losses.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { decodeSafetensors } from "../support/safetensors.ts";
import { assertNear, backend, editWeights, flat, itemPolicy, sample } from "./items.ts";

const UNEVEN = { rollout: { temperature: 2, top_p: 1 } };

/** Groups with made-up advantages, from a sampler whose log-probabilities are off by about `drift`. */
async function scored(policy, { drift = 0, count = 2 } = {}) {
  const random = new Random("advantages");
  return (await sample(policy, count)).map((group) => ({
    ...group,
    completions: group.completions.map((completion) => ({
      ...completion,
      logProbs: completion.logProbs.map((value) => value + drift * random.normal()),
    })),
    advantages: group.completions.map(() => ({ slate: random.normal(), rank: random.normal() })),
  }));
}

const withCompletions = (groups, change) =>
  groups.map((group) => ({
    ...group,
    completions: group.completions.map((each, i) => ({ ...each, ...change(each, i) })),
  }));
const withAdvantages = (groups, change) =>
  groups.map((group) => ({ ...group, advantages: group.advantages.map(change) }));

/** The method's loss, written out one completion at a time. */
function expectedLoss(groups, logProbs, references, { algorithm, lambda, beta, clip }) {
  const losses = groups.flatMap(({ completions, advantages }, g) =>
    completions.map(({ phases, logProbs: sampled }, c) => {
      const over = (bits, term) => {
        const tokens = range(phases.length).filter((t) => phases[t] & bits);
        return tokens.length === 0 ? 0 : sum(tokens.map(term)) / tokens.length;
      };
      const surrogate = (advantage) => (t) => {
        const ratio = Math.exp(logProbs[g][c][t] - sampled[t]);
        return -Math.min(ratio * advantage, Math.min(1 + clip, Math.max(1 - clip, ratio)) * advantage);
      };
      const kl = (t) =>
        Math.exp(references[g][c][t] - logProbs[g][c][t]) - (references[g][c][t] - logProbs[g][c][t]) - 1;
      const { slate, rank } = advantages[c];
      const own = algorithm === "grpo"
        ? over(3, surrogate(slate))
        : over(1, surrogate(slate)) + lambda * over(2, surrogate(rank));
      return own + beta * over(3, kl);
    })
  );
  return sum(losses) / losses.length;
}

for (const algorithm of ["f-grpo", "grpo"]) {
  Deno.test(`the ${algorithm} loss is the method's, with clipping, lambda and the KL term`, async () => {
    using policy = await itemPolicy({ ...UNEVEN, train: { algorithm, lambda: 0.7, beta: 0.4 } });
    using trainer = new Trainer(policy);
    await trainer.begin("rl");
    const groups = await scored(policy, { drift: 0.3 });
    const references = await trainer.logProbs(groups);
    await trainer.reinforce(groups, { learningRate: 0.03 });
    const expected = expectedLoss(groups, await trainer.logProbs(groups), references, policy.config.train);
    const { loss, kl, clipped } = await trainer.reinforce(groups, { learningRate: 0.03 });
    assertNear(loss, expected);
    assert.ok(kl > 1e-3 && clipped > 0.1 && clipped < 0.9);
  });
}

Deno.test("the gradient of every weight matches finite differences", async () => {
  using policy = await itemPolicy({ ...UNEVEN, train: { lambda: 0.7, beta: 0.4 } });
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  // Ratios lie well inside or well outside the clipping range, away from its kinks.
  const groups = withCompletions(await scored(policy), ({ logProbs }, index) => ({
    logProbs: logProbs.map((value) => value + [0, 0.7, -0.7][index % 3]),
  }));
  await trainer.reinforce(groups, { learningRate: 0.002 });
  const { gradients } = await trainer.gradients(groups);
  const start = await policy.exportWeights();
  for (const [name, gradient] of Object.entries(gradients)) {
    const norm = Math.hypot(...gradient);
    const lossAt = async (step) => {
      await editWeights(policy, (tensors) => {
        tensors[name].data.forEach((value, index, data) =>
          data[index] = value + step * gradient[index] / norm
        );
      });
      const { loss } = await trainer.gradients(groups);
      await policy.importWeights(start);
      return loss;
    };
    const slope = (await lossAt(0.005) - await lossAt(-0.005)) / 0.01;
    assert.ok(Math.abs(slope - norm) < 0.01 * norm + 2e-5, `${name}: slope ${slope}, gradient ${norm}`);
  }
});

Deno.test("one phase's reward never weights the other's tokens", async () => {
  using policy = await itemPolicy(UNEVEN);
  const trainer = new Trainer(policy);
  const groups = await scored(policy);
  for (const [phase, bit] of [["slate", 1], ["rank", 2]]) {
    const silent = withAdvantages(groups, (advantage) => ({ slate: 0, rank: 0, [phase]: advantage[phase] }));
    const masked = withCompletions(groups, ({ phases }) => ({ phases: phases.map((bits) => bits & bit) }));
    assertNear(await trainer.gradients(silent), await trainer.gradients(masked), 1e-6);
    const crossed = withCompletions(silent, ({ phases }) => ({ phases: phases.map((bits) => bits & ~bit) }));
    assert.ok(flat(await trainer.gradients(crossed)).every((value) => value === 0));
  }
});

Deno.test("the gradient does not depend on the micro-batch, with uneven lengths and an empty rank block", async () => {
  const results = [];
  for (const micro_batch_tokens of [4096, 48, 24, 1]) {
    using policy = await itemPolicy({ ...UNEVEN, learner: { micro_batch_tokens } });
    const groups = withCompletions(await scored(policy), ({ phases }, index) => ({
      phases: index === 2 ? phases.map((bits) => bits & 1) : phases,
    }));
    assert.ok(new Set(groups[0].completions.map(({ tokens }) => tokens.length)).size > 1);
    results.push(await new Trainer(policy).gradients(groups));
  }
  for (const result of results.slice(1)) assertNear(result, results[0], 2e-6);
});

Deno.test("a flat group is skipped, but stays in the denominator", async () => {
  using policy = await itemPolicy(UNEVEN);
  const trainer = new Trainer(policy);
  const [live, other] = await scored(policy);
  const withFlat = await trainer.gradients([live, ...withAdvantages([other], () => ({ slate: 0, rank: 0 }))]);
  assertNear(flat(withFlat).map((value) => 2 * value), await trainer.gradients([live]), 1e-6);
});

Deno.test("a log-ratio of 200 on padding is harmless", async () => {
  const logProbs = backend.upload(Float32Array.of(-1, 0), [2]);
  using gradients = new Gradients([logProbs]);
  using tape = new Tape(backend, gradients);
  const [both, first] = [[1, 1], [1, 0]];
  const terms = {
    oldLogProbs: [-1, -200],
    refLogProbs: [-1, 200],
    mask: first,
    tokenWeight: first,
    slateWeight: first,
    rankWeight: [0, 0],
    slateAdvantage: both,
    rankAdvantage: both,
  };
  const inputs = { logProbs };
  for (const name in terms) inputs[name] = tape.constant(new Float32Array(terms[name]), [2]);
  await tape.backward((await tape.run(policyLoss, inputs, { clip: 0.2, beta: 1 })).loss);
  assertNear(await backend.download(gradients.of(logProbs)), [-1, 0]);
  logProbs[Symbol.dispose]();
});

Deno.test("a step that is not finite is never applied", async () => {
  using policy = await itemPolicy(UNEVEN);
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  const before = await policy.exportWeights();
  const groups = withAdvantages(await scored(policy), () => ({ slate: Infinity, rank: 1 }));
  assert.equal((await trainer.reinforce(groups, { learningRate: 0.1 })).applied, false);
  assert.deepEqual(await policy.exportWeights(), before);
});

Deno.test("steps follow AdamW, with the gradient clipped and only matrices decayed", async () => {
  using policy = await itemPolicy({ ...UNEVEN, optimizer: { weight_decay: 0.5, max_grad_norm: 0.01 } });
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  const groups = await scored(policy);
  const expected = decodeSafetensors(await policy.exportWeights(), "test");
  const moments = {};
  for (const step of [1, 2, 3]) {
    const { gradients } = await trainer.gradients(groups);
    const norm = Math.sqrt(sum(flat(gradients).map((value) => value * value)));
    assert.ok(norm > 0.01);
    for (const [name, { shape, data }] of Object.entries(expected)) {
      const [mean, square] = moments[name] ??= [new Float64Array(data.length), new Float64Array(data.length)];
      gradients[name].forEach((raw, i) => {
        mean[i] = 0.9 * mean[i] + 0.1 * raw * 0.01 / norm;
        square[i] = 0.999 * square[i] + 0.001 * (raw * 0.01 / norm) ** 2;
        const direction = mean[i] / (1 - 0.9 ** step) / (Math.sqrt(square[i] / (1 - 0.999 ** step)) + 1e-8);
        data[i] -= 0.01 * (direction + (shape.length > 1 ? 0.5 * data[i] : 0));
      });
    }
    assertNear((await trainer.reinforce(groups, { learningRate: 0.01 })).gradientNorm, norm);
  }
  assertNear(decodeSafetensors(await policy.exportWeights(), "test"), expected, 2e-6);
});

Deno.test("training goes on from a saved state byte for byte, and leaves no tensor behind", async () => {
  const dir = await Deno.makeTempDir();
  const live = backend.liveTensors;
  try {
    const overrides = { ...UNEVEN, train: { beta: 0.2 } };
    using first = await itemPolicy(overrides);
    using second = await itemPolicy(overrides);
    using unbroken = new Trainer(first);
    using resumed = new Trainer(second);
    const groups = await scored(first);
    await unbroken.begin("rl");
    await unbroken.reinforce(groups, { learningRate: 0.01 });
    await unbroken.saveState(dir);
    await resumed.loadState(dir);
    for (const trainer of [unbroken, resumed]) await trainer.reinforce(groups, { learningRate: 0.01 });
    assert.deepEqual(await second.exportWeights(), await first.exportWeights());
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
  assert.equal(backend.liveTensors, live);
});

Deno.test("the entropy bonus trains a flat group, and raises the entropy", async () => {
  using policy = await itemPolicy({ rollout: { top_p: 1, temperature: 0.2 }, train: { entropy_bonus: 1 } });
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  const entropies = [];
  for (const step of range(40)) {
    const groups = await sample(policy, 8, 8 * step);
    entropies.push(-mean(flat(groups.map(({ completions }) => completions.map(({ logProbs }) => logProbs)))));
    const advantages = groups[0].completions.map(() => ({ slate: 0, rank: 0 }));
    await trainer.reinforce(groups.map((group) => ({ ...group, advantages })), { learningRate: 3e-4 });
  }
  const [before, after] = [mean(entropies.slice(0, 5)), mean(entropies.slice(-5))];
  assert.ok(after > 1.2 * before, `the entropy went from ${before} to ${after}`);
});

Deno.test("several updates on one batch are those steps one after another, and only then is anything clipped", async () => {
  const after = async (train, steps) => {
    using policy = await itemPolicy({ train });
    const groups = (await sample(policy)).map((group) => ({
      ...group,
      advantages: group.completions.map((_, at) => ({ slate: at % 2 - 0.5, rank: at % 3 - 1 })),
    }));
    using trainer = new Trainer(policy);
    await trainer.begin("rl");
    const updates = [];
    for (let step = 0; step < steps; step++) {
      updates.push(await trainer.reinforce(groups, { learningRate: 0.02 }));
    }
    return { weights: await policy.exportWeights(), clipped: updates.map(({ clipped }) => clipped) };
  };
  const [byToken, bySequence] = [await after({}, 3), await after({ ratio: "sequence" }, 3)];
  for (const [ratio, apart] of Object.entries({ token: byToken, sequence: bySequence })) {
    const together = await after({ ratio, updates: 3 }, 1);
    assert.deepEqual(together.weights, apart.weights);
    assert.ok(apart.clipped[0] === 0 && apart.clipped[2] > 0);
    assertNear(together.clipped, [(apart.clipped[1] + apart.clipped[2]) / 3]);
  }
  assert.notDeepEqual(byToken.weights, bySequence.weights);
});
