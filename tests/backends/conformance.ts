/** What a policy does on a back end: its samples, its gradients and one step. */
import assert from "node:assert/strict";
import { mapValues } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Backend } from "../../compute/backend.ts";
import type { Table } from "../../configs/table.ts";
import type { ScoredGroup } from "../../policy/group.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { generatedSource } from "../../policy/nn/sources.ts";
import type { Spec } from "../../policy/spec.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { decodeSafetensors } from "../support/safetensors.ts";
import { ARCHITECTURES, EXAMPLES, scored } from "./models.ts";
import { assertClose, largest } from "./setup.ts";

const LEARNING_RATE = 1e-2;

export const WITH_KL = { train: { beta: 0.1 } };
export const MODELS: Record<string, Table> = {
  // Enough tokens for the key/value cache to grow once.
  ...mapValues(ARCHITECTURES, (settings) => ({ ...settings, rollout: { max_tokens: 18 } })),
  "qwen3 with an adapter, under the grammar": {
    ...ARCHITECTURES.qwen3,
    lora: { rank: 4 },
    rollout: { grammar: true, max_tokens: 18 },
    reward: { slate_cap: 1, rank_cap: 1 },
  },
};

/** A new adapter is no change, and would leave half of its gradients at zero. */
export async function openWithNoise(spec: Spec, backend: Backend) {
  const policy = await openPolicy(spec, backend);
  if (spec.config.lora.rank === 0) return policy;
  const noise = generatedSource(policy.trainable.shapes, (name, [rows, columns]) => {
    const random = new Random(name);
    return new Float32Array(rows * columns).map(() => 0.05 * random.normal());
  });
  await policy.loadWeights(noise, "noise");
  return policy;
}

const sample = (policy) => policy.sample(EXAMPLES.map((example, seed) => ({ example, seed })));

export async function observe(spec: Spec, backend: Backend, given?: ScoredGroup[]) {
  using policy = await openWithNoise(spec, backend);
  using trainer = new Trainer(policy);
  const sampled = await sample(policy);
  const groups = given ?? scored(sampled);
  await trainer.begin("rl");
  const { loss, gradients } = await trainer.gradients(groups);
  const update = await trainer.reinforce(groups, { learningRate: LEARNING_RATE });
  const weights = decodeSafetensors(await policy.exportWeights(), "weights");
  return { sampled, groups, loss, gradients, update, weights, logProbs: await trainer.logProbs(groups) };
}

type Observation = Awaited<ReturnType<typeof observe>>;

export function assertAgrees(actual: Observation, expected: Observation) {
  const completionsOf = ({ sampled }: Observation) => sampled.flatMap(({ completions }) => completions);
  completionsOf(expected).forEach(({ tokens, logProbs }, i) => {
    assert.deepEqual(completionsOf(actual)[i].tokens, tokens);
    assertClose(completionsOf(actual)[i].logProbs, logProbs, "the sampler's log-probabilities");
  });
  assertClose([actual.loss], [expected.loss], "the loss");
  const norm = expected.update.gradientNorm;
  assert.ok(norm > 1e-2 && actual.update.applied);
  assertClose([actual.update.gradientNorm], [norm], "the gradient's norm", { scale: norm });
  for (const [name, gradient] of Object.entries(expected.gradients)) {
    const scale = Math.max(largest(gradient), 1e-4 * norm);
    assertClose(actual.gradients[name], gradient, `the gradient of ${name}`, { scale });
    // Adam's first step is the gradient's sign, which rounding decides where the gradient is next to nothing.
    const settled = (values: Float32Array | Float16Array) =>
      values.filter((_, i) => Math.abs(gradient[i]) > 1e-3 * scale);
    const [after, wanted] = [actual, expected].map(({ weights }) => settled(weights[name].data));
    assertClose(after, wanted, `${name} after a step`, { scale: LEARNING_RATE });
  }
  const [after, wanted] = [actual, expected].map(({ logProbs }) =>
    logProbs.flat().flatMap((values) => [...values])
  );
  assertClose(after, wanted, "the learner's log-probabilities after a step");
}
