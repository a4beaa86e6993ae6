/** The pointer's log-probabilities of given decisions, with gradients. */
import { chunks, mapValues } from "../../base/lists.ts";
import { nextPowerOfTwo } from "../../base/math.ts";
import type { DeviceTensor, Tensors } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation } from "../nn/autodiff/operation.ts";
import type { Tape } from "../nn/autodiff/tape.ts";
import { MASKED } from "../nn/transformer/segment.ts";
import { bucket } from "../nn/transformer/sizes.ts";
import type { Terms } from "../training/losses.ts";
import { type Decoded, type NetworkSettings, type Option, PoolBatch, type State, stateKey } from "./batch.ts";
import type { PoolFeatures } from "./features.ts";

/** A micro-batch holds about this many pairs of a state and a candidate. */
const MICRO_BATCH_ROWS = 32768;

/** One decision to be learned. */
export interface Choice {
  readonly options: readonly Option[];
  /** The weight of each option's log-probability: a distribution, or 1 on the option that was sampled. */
  readonly targets: readonly number[];
  readonly terms: Terms<number>;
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
  readonly labels: readonly Label[];
}

export type ForcingSettings = NetworkSettings & { readonly temperature: number };

/** A micro-batch's outputs. Its rows follow the order of the pools, and end in padding whose terms are all 0. */
export interface ForcedBatch {
  readonly choices: number;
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

/** Calls `visit` on each micro-batch in order. If `tape` takes gradients, the loss that it returns is backpropagated. */
export async function teacherForce(
  tape: Tape,
  pools: readonly TrainingPool[],
  settings: ForcingSettings,
  visit: (tape: Tape, forced: ForcedBatch) => Promise<DeviceTensor | void>,
): Promise<void> {
  for (const members of microBatches(pools)) {
    using branch = tape.branch();
    const batch = await PoolBatch.embed(branch, members.map(({ features }) => features), settings);
    const decoded = await batch.decode(branch, members.map(statesOf));
    const { logits, stop, indexOf } = decoded;

    const choices = members.flatMap((member, pool) => member.choices.map((choice) => ({ ...choice, pool })));
    const shape = [
      nextPowerOfTwo(choices.length),
      bucket(choices.reduce((most, { options }) => Math.max(most, options.length), 1)),
    ];
    const indices = new Int32Array(elementCount(shape));
    const bias = new Float32Array(indices.length).fill(MASKED, 0, choices.length * shape[1]);
    const targets = new Float32Array(indices.length);
    const terms: Record<string, Float32Array> = {};
    choices.forEach((choice, row) => {
      choice.options.forEach((option, column) => {
        indices[row * shape[1] + column] = indexOf(choice.pool, option);
        bias[row * shape[1] + column] = option.bias;
      });
      targets.set(choice.targets, row * shape[1]);
      for (const [name, term] of Object.entries(choice.terms)) {
        (terms[name] ??= new Float32Array(shape[0]))[row] = term;
      }
    });
    const { logProbs } = await branch.run(chooseAmong, {
      logits,
      stop,
      indices: branch.constant(indices, shape),
      bias: branch.constant(bias, shape),
      targets: branch.constant(targets, shape),
    }, { temperature: settings.temperature });
    const inputs = {
      logProbs,
      ...mapValues(terms, (values) => branch.constant(values, [shape[0]])),
    } as ForcedBatch["inputs"];

    const hasLabels = members.some(({ labels }) => labels.length > 0);
    const labelLoss = hasLabels ? await labelLossOf(branch, members, decoded) : undefined;
    await branch.backward(await visit(branch, { choices: choices.length, inputs, labelLoss }) ?? undefined);
  }
}

async function labelLossOf(
  tape: Tape,
  pools: readonly TrainingPool[],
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

function statesOf({ choices, labels }: TrainingPool): State[] {
  const states = new Set<State>();
  for (const { options } of choices) for (const { state } of options) states.add(state);
  for (const { option } of labels) states.add(option.state);
  return [...states];
}

function microBatches(pools: readonly TrainingPool[]): TrainingPool[][] {
  const rows = pools.map((pool) =>
    new Set(statesOf(pool).map(stateKey)).size * pool.features.candidates.length
  );
  const count = Math.ceil(pools.length * Math.max(0, ...rows) / MICRO_BATCH_ROWS);
  return pools.length === 0 ? [] : chunks(pools, Math.ceil(pools.length / Math.max(1, count)));
}
