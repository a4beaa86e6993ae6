import assert from "node:assert/strict";
import { chunks, mapValues, range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { parseConfig } from "../../policy/config.ts";
import { Gradients } from "../../policy/nn/autodiff/gradients.ts";
import { Tape } from "../../policy/nn/autodiff/tape.ts";
import { policyLoss } from "../../policy/training/losses.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../ranking/answer.ts";
import { groupAdvantages, weighGroups, withSequenceRatios } from "../../ranking/method.ts";
import { pythonWithTorch } from "../../scripts/python.ts";
import { assertNear, backend } from "../policy/items.ts";

const [GROUP_SIZE, TOKENS, LAMBDA] = [4, 9, 0.7];
const random = new Random("trl");

/** Three groups, the last of them flat. Completions differ in length, some lack a ranking, and many ratios are clipped. */
const COMPLETIONS = range(3 * GROUP_SIZE).map((index) => {
  const [slate, rank] = [1 + random.below(4), random.below(4)];
  const present = Float32Array.from(range(TOKENS), () => -2 * random.next());
  const near = (shift) => present.map((value) => value + shift + 0.3 * random.normal());
  return {
    tokens: new Int32Array(TOKENS),
    phases: Uint8Array.from(
      range(TOKENS),
      (at) => at < slate ? SLATE_PHASE : at > slate && at <= slate + rank ? RANK_PHASE : 0,
    ),
    present,
    logProbs: near(0.3 * random.normal()),
    reference: near(0),
    rewards: index < 2 * GROUP_SIZE
      ? { slate: random.next(), rank: random.next() }
      : { slate: 0.5, rank: 0.25 },
  };
});

const VARIANTS = [
  {},
  { average: "token" },
  { average: "constant" },
  { scale_advantages: true },
  { clip_high: 0.45 },
  { ratio: "sequence" },
  { ratio: "sequence", average: "token", clip_high: 0.3, scale_advantages: true },
];
// TRL has one sequence, so F-GRPO is two calls of its loss. The KL term, which spans both phases, is checked under GRPO.
const CONFIGS = VARIANTS.flatMap((variant) =>
  [{ algorithm: "f-grpo" }, { algorithm: "grpo", beta: 0.3 }].map((algorithm) =>
    parseConfig({ train: { ...variant, ...algorithm, lambda: LAMBDA }, rollout: { max_tokens: 20 } })
  )
);

function forTrl({ train, rollout }) {
  const phase = (bits, weight, rewardOf) => ({
    weight,
    mask: COMPLETIONS.map(({ phases }) => [...phases].map((own) => Math.sign(own & bits))),
    rewards: chunks(COMPLETIONS.map(({ rewards }) => rewardOf(rewards)), GROUP_SIZE),
  });
  return {
    ...mapValues(
      { present: "present", old: "logProbs", reference: "reference" },
      (key) => COMPLETIONS.map((one) => [...one[key]]),
    ),
    phases: train.algorithm === "grpo"
      ? [phase(SLATE_PHASE | RANK_PHASE, 1, ({ slate, rank }) => slate + LAMBDA * rank)]
      : [phase(SLATE_PHASE, 1, ({ slate }) => slate), phase(RANK_PHASE, LAMBDA, ({ rank }) => rank)],
    scale_rewards: train.scale_advantages,
    settings: {
      loss_type: { completion: "grpo", token: "dapo", constant: "dr_grpo" }[train.average],
      importance_sampling_level: train.ratio,
      epsilon_low: train.clip,
      epsilon_high: train.clip_high ?? train.clip,
      beta: train.beta,
      max_completion_length: rollout.max_tokens,
    },
  };
}

async function ours(config) {
  const { train } = config;
  const groups = chunks(COMPLETIONS, GROUP_SIZE).map((group) => ({
    completions: group.map((one) =>
      train.ratio === "sequence" ? withSequenceRatios(one, one.present, train) : one
    ),
    advantages: groupAdvantages(group.map(({ rewards }) => rewards), train),
  }));
  const size = COMPLETIONS.length * TOKENS;
  const terms = { refLogProbs: Float32Array.from(COMPLETIONS.flatMap(({ reference }) => [...reference])) };
  weighGroups(groups, config).flatMap(({ continuations }) => continuations).forEach((one, index) => {
    for (const name in one.terms) {
      (terms[name] ??= new Float32Array(size)).set(one.terms[name], index * TOKENS);
    }
  });
  using logProbs = backend.upload(Float32Array.from(COMPLETIONS.flatMap(({ present }) => [...present])), [
    size,
  ]);
  using gradients = new Gradients([logProbs]);
  using tape = new Tape(backend, gradients);
  const { loss } = await tape.run(policyLoss, {
    logProbs,
    ...mapValues(terms, (values) => tape.constant(values, [size])),
  }, train);
  const [value] = await backend.download(loss);
  await tape.backward(loss);
  return { loss: value, gradient: [...await backend.download(gradients.of(logProbs))] };
}

Deno.test("each variant of the loss, and its gradient, is TRL's on the same numbers", async () => {
  const python = await pythonWithTorch();
  const input = JSON.stringify(CONFIGS.map(forTrl));
  const expected = JSON.parse(
    await python.run([new URL("./python/trl_loss.py", import.meta.url)], { input }),
  );
  assert.equal(new Set(expected.map(({ loss }) => loss.toFixed(4))).size, CONFIGS.length);
  for (const [index, config] of CONFIGS.entries()) assertNear(await ours(config), expected[index], 1e-6);
});
