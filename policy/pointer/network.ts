/** The pointer network. Its weights' names and shapes are part of the model format. */
import type { Tensor } from "@tensorflow/tfjs";
import { Random } from "../../base/random.ts";
import type { Shape, Tensors } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import type { TensorSource } from "../../storage/safetensors/file.ts";
import { operation } from "../nn/autodiff/operation.ts";
import type { PartKey } from "../nn/parameters.ts";
import { generatedSource } from "../nn/sources.ts";
import type { FeatureSizes } from "./features.ts";

/** A candidate's logits in each state: to be picked next, to be ranked next, and of being relevant. */
export const HEADS = { pick: 0, rank: 1, relevance: 2 } as const;
export const HEAD_COUNT = 3;

/** The number of picks so far is given one-hot, and larger numbers share the last column. */
export const COUNTED_PICKS = 8;

/** Stopping is rare. From a logit of 0, the first steps would overshoot to a probability too low for RL to explore. */
const INITIAL_STOP_LOGIT = -3;

export function pointerShapes({ scalars, vector, links }: FeatureSizes, width: number): Map<string, Shape> {
  const layers: Record<string, [outputs: number, inputs: number]> = {
    "embed.scalars": [width, scalars],
    "embed.vector": [width, vector],
    "embed.mix": [width, width],
    "decode.state": [width, 2 * width + COUNTED_PICKS],
    "decode.own": [width, width],
    "decode.links": [width, links],
    "decode.context": [width, width],
    "decode.gate": [width, width],
    "decode.mix": [width, width],
    "decode.heads": [HEAD_COUNT, width],
    "decode.stop": [1, width],
  };
  return new Map<string, Shape>([
    ...Object.entries(layers).flatMap(([name, shape]): [string, Shape][] => [
      [`${name}.weight`, shape],
      [`${name}.bias`, [shape[0]]],
    ]),
    ["decode.prior", [HEAD_COUNT]],
  ]);
}

/** The heads start at zero, so that the untrained pointer follows the prior. */
export function initialPointer(shapes: ReadonlyMap<string, Shape>, seed: number): TensorSource {
  return generatedSource(shapes, (name, shape) => {
    const values = new Float32Array(elementCount(shape));
    if (name === "decode.prior") return values.map((_, head) => Number(head !== HEADS.rank));
    if (name === "decode.stop.bias") return values.fill(INITIAL_STOP_LOGIT);
    if (shape.length === 1 || /^decode\.(heads|stop|gate)|^embed\.vector/.test(name)) return values;
    const random = new Random(seed, "initial", name);
    return values.map(() => random.normal() / Math.sqrt(shape[1]));
  });
}

/** Embeds each candidate by itself, once for all states. */
export const embed = operation((inputs: Tensors<PartKey | "scalars" | "vectors">) => {
  const { scalars, vectors } = inputs; // [pools, candidates, values]
  const first = tf.relu(tf.add(linear(inputs, "scalars", scalars), linear(inputs, "vector", vectors)));
  return { embedded: tf.add(first, tf.relu(linear(inputs, "mix", first))) };
});

type DecodeInputs = Tensors<PartKey | "embedded" | "priors" | "picked" | "mask" | "counts" | "links">;

/** The logits of every candidate, and of stopping, in several states of each pool. A state is a set of picks. */
export const decode = operation((inputs: DecodeInputs) => {
  const {
    embedded, // [pools, candidates, width]
    priors, // [pools, candidates]
    picked, // [pools, states, candidates]: 1 / picks on each pick
    mask, // [pools, states, candidates]: very negative on picks and on padding, else 0
    counts, // [pools, states, COUNTED_PICKS]
    links, // [pools, states, candidates, links]
  } = inputs;
  const context = tf.matMul(picked, embedded);
  const gate = tf.add(linear(inputs, "gate", context), 1);
  const first = tf.relu(tf.addN([
    tf.mul(tf.expandDims(linear(inputs, "own", embedded), 1), tf.expandDims(gate, 2)),
    tf.add(linear(inputs, "links", links), tf.expandDims(linear(inputs, "context", context), 2)),
  ]));
  const hidden = tf.add(first, tf.relu(linear(inputs, "mix", first)));
  const prior = tf.mul(tf.reshape(priors, [priors.shape[0], 1, -1, 1]), inputs["prior#0"]);
  const logits = tf.add(linear(inputs, "heads", hidden), prior);

  // The stop head reads the picks so far and the likely next ones. Adding the log-sum-exp of the pick logits makes the
  // probability of stopping the sigmoid of the head's output, whatever the scale of those logits and the pool's size.
  const picks = tf.add(
    tf.reshape(tf.slice(logits, [0, 0, 0, HEADS.pick], [-1, -1, -1, 1]), mask.shape),
    mask,
  );
  const logTotal = tf.logSumExp(picks, 2, true);
  const likely = tf.matMul(tf.expandDims(tf.exp(tf.sub(picks, logTotal)), 2), hidden);
  const state = tf.relu(
    linear(inputs, "state", tf.concat([context, tf.reshape(likely, context.shape), counts], 2)),
  );
  return {
    logits, // [pools, states, candidates, HEAD_COUNT]
    stop: tf.add(linear(inputs, "stop", state), logTotal), // [pools, states, 1]
  };
});

function linear(weights: Tensors, name: string, input: Tensor): Tensor {
  const rows = tf.reshape(input, [-1, input.shape.at(-1) as number]);
  const output = tf.add(tf.matMul(rows, weights[`${name}.weight#0`], false, true), weights[`${name}.bias#0`]);
  return tf.reshape(output, input.shape.with(-1, -1));
}
