/** The pointer's log-probabilities of given decisions, with gradients. */
import { mapValues, sum } from "../../base/lists.ts";
import { nextPowerOfTwo } from "../../base/math.ts";
import type { DeviceTensor, Tensors } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation } from "../nn/autodiff/operation.ts";
import type { Tape } from "../nn/autodiff/tape.ts";
import { MASKED } from "../nn/transformer/segment.ts";
import type { Terms } from "../training/losses.ts";
import { batchesOf, type Decoded, type NetworkSettings, type Option, PoolBatch, statesOf } from "./batch.ts";
import type { PoolFeatures } from "./features.ts";

/** One decision to be learned. */
export interface Choice {
  readonly options: readonly Option[];
  /** The weight of each option's log-probability: a distribution, or 1 on the option that was sampled. */
  readonly targets: readonly number[];
}

/** Whether one candidate is relevant, to be learned by the relevance head. */
export interface Label {
  readonly option: Option;
  readonly isRelevant: boolean;
  readonly weight: number;
}

/** One pool's features and training targets. */
export interface TrainingPool {
  readonly features: PoolFeatures;
  readonly choices: readonly Choice[];
  /** With one value a choice. */
  readonly terms: Terms<ArrayLike<number>>;
  readonly labels: readonly Label[];
}

export type ForcingSettings = NetworkSettings & { readonly temperature: number };

/** A micro-batch's outputs. Its rows are the choices of `pools`, and then padding whose terms are all 0. */
export interface ForcedBatch {
  readonly pools: readonly TrainingPool[];
  /** `logProbs` and each of the choices' terms, with one value a choice. */
  readonly inputs: Required<Terms<DeviceTensor>> & { readonly logProbs: DeviceTensor };
  /** The weighted binary cross-entropy of the labels. */
  readonly labelLoss?: DeviceTensor;
}

const chooseAmong = operation(
  (
    inputs: Tensors<"logits" | "stop" | "indices" | "bias" | "targets">,
    { temperature }: { temperature: number },
  ) => {
    const flat = tf.concat([tf.reshape(inputs.logits, [-1]), tf.reshape(inputs.stop, [-1])]);
    const offered = tf.reshape(tf.gather(flat, tf.reshape(inputs.indices, [-1])), inputs.bias.shape);
    const logProbs = tf.logSoftmax(tf.div(tf.add(offered, inputs.bias), temperature));
    return { logProbs: tf.sum(tf.mul(logProbs, inputs.targets), 1) };
  },
);

/** `signs` is −1 on what is relevant, and 1 on what is not. */
const binaryCrossEntropy = operation((
  { logits, signs, weights }: Tensors<"logits" | "signs" | "weights">,
) => ({
  loss: tf.sum(tf.mul(tf.softplus(tf.mul(logits, signs)), weights)),
}));

/** Calls `visit` on each micro-batch. If `tape` takes gradients, the loss that it returns is backpropagated. */
export async function teacherForce(
  tape: Tape,
  pools: readonly TrainingPool[],
  settings: ForcingSettings,
  visit: (tape: Tape, forced: ForcedBatch) => Promise<DeviceTensor | void>,
): Promise<void> {
  for (const positions of batchesOf(pools.map(({ features }) => features.candidates.length))) {
    using embedding = tape.branch();
    const members = positions.map((at) => pools[at]);
    const batch = await PoolBatch.embed(embedding, members.map(({ features }) => features), settings);
    const wanted = members.map(({ choices, labels }) => [
      ...[...new Set(choices.map(({ options }) => options))].flatMap((options) => [...statesOf(options)]),
      ...statesOf(labels.map(({ option }) => option)),
    ]);
    for (const pass of batch.passes(wanted)) {
      using branch = embedding.branch();
      const inPass = new Map(pass.keys().map((pool) => [pool, members[pool]]));
      const decoded = await batch.decode(branch, pass);
      const hasLabels = inPass.values().some(({ labels }) => labels.length > 0);
      const forced = {
        pools: [...inPass.values()],
        inputs: await choiceInputs(branch, inPass, decoded, settings),
        labelLoss: hasLabels ? await labelLossOf(branch, inPass, decoded) : undefined,
      };
      await branch.backward(await visit(branch, forced) ?? undefined);
    }
    await embedding.backward();
  }
}

async function choiceInputs(
  tape: Tape,
  pools: ReadonlyMap<number, TrainingPool>,
  { logits, stop, indexOf }: Decoded,
  { temperature }: ForcingSettings,
): Promise<ForcedBatch["inputs"]> {
  const count = sum(pools.values().map(({ choices }) => choices.length));
  const shape = [nextPowerOfTwo(count), logits.shape[1] + 1];
  const indices = new Int32Array(elementCount(shape));
  const bias = new Float32Array(indices.length).fill(MASKED, 0, count * shape[1]);
  const targets = new Float32Array(indices.length);
  const terms: Record<string, Float32Array> = {};
  let row = 0;
  for (const [pool, member] of pools) {
    for (const [name, values] of Object.entries(member.terms)) {
      (terms[name] ??= new Float32Array(shape[0])).set(values, row);
    }
    for (const choice of member.choices) {
      const start = row++ * shape[1];
      choice.options.forEach((option, column) => {
        indices[start + column] = indexOf(pool, option);
        bias[start + column] = option.bias;
        targets[start + column] = choice.targets[column];
      });
    }
  }
  const { logProbs } = await tape.run(chooseAmong, {
    logits,
    stop,
    indices: tape.constant(indices, shape),
    bias: tape.constant(bias, shape),
    targets: tape.constant(targets, shape),
  }, { temperature });
  return {
    logProbs,
    ...mapValues(terms, (values) => tape.constant(values, [shape[0]])),
  } as ForcedBatch["inputs"];
}

async function labelLossOf(
  tape: Tape,
  pools: ReadonlyMap<number, TrainingPool>,
  { logits, indexOf }: Decoded,
): Promise<DeviceTensor> {
  const [signs, weights] = [0, 0].map(() => new Float32Array(elementCount(logits.shape)));
  pools.forEach(({ labels }, pool) => {
    for (const { option, isRelevant, weight } of labels) {
      const index = indexOf(pool, option);
      signs[index] = isRelevant ? -1 : 1;
      weights[index] += weight;
    }
  });
  const constants = {
    signs: tape.constant(signs, logits.shape),
    weights: tape.constant(weights, logits.shape),
  };
  return (await tape.run(binaryCrossEntropy, { logits, ...constants }, undefined)).loss;
}
