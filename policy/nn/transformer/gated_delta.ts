import type { Tensor, Tensor3D } from "@tensorflow/tfjs";
import type { Tensors } from "../../../compute/backend.ts";
import { tf } from "../../../compute/tfjs.ts";
import type { Architecture, GatedDeltaSizes } from "./architecture.ts";
import { deltaRule } from "./delta_rule.ts";
import type { Context, Mixer, Weights } from "./mixer.ts";
import { normalise } from "./norm.ts";

const L2_EPSILON = 1e-6;

/**
 * Qwen3.5's linear attention: a short convolution, then the gated delta rule. Its cache is each head's `state`
 * [sequences, valueHeads, keyWidth, valueWidth] and the convolution's last inputs, `tail` [sequences, taps - 1, channels].
 */
export const gatedDelta: Mixer = {
  cache: "replaced",

  mix(input, weights, context, architecture): { output: Tensor3D; cache: Tensors } {
    const sizes = sizesOf(architecture);
    const { valueHeads, keyWidth, valueWidth } = sizes;
    const [sequences, tokens] = input.shape;
    const earlier = earlierCache(context, sequences, sizes);

    // Left padding enters as zeros. It precedes every real token, so the tail and the state stay at zero too.
    const projected = tf.mul(weights.project("linear_attn.in_proj_qkv", input), context.positions.present);
    const { convolved, tail } = convolve(projected, earlier.tail, weights.get("linear_attn.conv1d.weight"));
    const byHead = { ...splitHeads(silu(convolved), sizes), ...gates(input, weights) };
    const { read, state } = deltaRule(byHead, tf.reshape(earlier.state, [-1, keyWidth, valueWidth]));

    const byToken = tf.transpose(tf.reshape(read, [sequences, valueHeads, tokens, valueWidth]), [0, 2, 1, 3]);
    // This is the one norm of Qwen3.5 that scales by its weight as it is stored.
    const plainNorms = { ...architecture, zeroCentredNorms: false };
    const normalised = normalise(byToken, weights.get("linear_attn.norm.weight"), plainNorms);
    const gate = silu(weights.project("linear_attn.in_proj_z", input));
    const output = weights.project("linear_attn.out_proj", tf.mul(tf.reshape(normalised, gate.shape), gate));
    return { output: output as Tensor3D, cache: { state: tf.reshape(state, earlier.state.shape), tail } };
  },
};

function sizesOf({ gatedDelta }: Architecture): GatedDeltaSizes {
  if (!gatedDelta) throw new Error("The architecture has a gated-delta layer, but not its sizes");
  return gatedDelta;
}

/** Each sequence's state so far: its own, else its prompt's, else zeros. */
function earlierCache({ past, prompt }: Context, sequences: number, sizes: GatedDeltaSizes): Tensors {
  const latest = past ?? prompt.at(-1);
  if (latest) return { state: repeat(latest.state, 0, sequences), tail: repeat(latest.tail, 0, sequences) };
  const { keyHeads, valueHeads, keyWidth, valueWidth, convolutionTaps } = sizes;
  return {
    state: tf.zeros([sequences, valueHeads, keyWidth, valueWidth]),
    tail: tf.zeros([sequences, convolutionTaps - 1, 2 * keyHeads * keyWidth + valueHeads * valueWidth]),
  };
}

/** Repeats each entry along `axis`, with the copies adjacent, until that axis has `length`. */
function repeat(values: Tensor, axis: number, length: number): Tensor {
  if (values.shape[axis] === length) return values;
  const entries = values.shape.slice(0, axis + 1).reduce((count, size) => count * size);
  const copies = tf.ones([1, length / values.shape[axis], 1]);
  return tf.reshape(tf.mul(tf.reshape(values, [entries, 1, -1]), copies), values.shape.with(axis, length));
}

/** A causal convolution of each channel on its own. */
function convolve(
  input: Tensor, // [sequences, tokens, channels]
  tail: Tensor, // [sequences, taps - 1, channels]
  filter: Tensor, // [channels, 1, taps]
): { convolved: Tensor; tail: Tensor } {
  const [sequences, tokens, channels] = input.shape;
  const joined = tf.concat([tail, input], 1);
  const window = (start: number, length: number): Tensor =>
    tf.slice(joined, [0, start, 0], [sequences, length, channels]);
  const taps = tf.split(tf.transpose(tf.reshape(filter, [channels, -1])), filter.shape[2] as number);
  return {
    convolved: taps.map((tap, index) => tf.mul(window(index, tokens), tap)).reduce((a, b) => tf.add(a, b)),
    tail: window(tokens, taps.length - 1),
  };
}

/** Each result is [sequences × valueHeads, tokens, its width]. A key head serves several adjacent value heads. */
function splitHeads(
  channels: Tensor, // [sequences, tokens, channels]
  { keyHeads, valueHeads, keyWidth, valueWidth }: GatedDeltaSizes,
): Record<"queries" | "keys" | "values", Tensor> {
  const [sequences, tokens] = channels.shape;
  const l2Normalised = (flat: Tensor): Tensor => {
    const vectors = tf.reshape(flat, [sequences, tokens, keyHeads, keyWidth]);
    const scale = tf.rsqrt(tf.add(tf.sum(tf.square(vectors), -1, true), L2_EPSILON));
    return headsFirst(repeat(tf.mul(vectors, scale), 2, valueHeads));
  };
  const widths = [keyHeads * keyWidth, keyHeads * keyWidth, valueHeads * valueWidth];
  const [queries, keys, values] = tf.split(channels, widths, 2);
  return {
    queries: tf.mul(l2Normalised(queries), keyWidth ** -0.5),
    keys: l2Normalised(keys),
    values: headsFirst(tf.reshape(values, [sequences, tokens, valueHeads, valueWidth])),
  };
}

/** Each result is [sequences × valueHeads, tokens, 1]. */
function gates(input: Tensor, weights: Weights): Record<"betas" | "logDecays", Tensor> {
  const betas = tf.sigmoid(weights.project("linear_attn.in_proj_b", input));
  const steps = tf.add(weights.project("linear_attn.in_proj_a", input), weights.get("linear_attn.dt_bias"));
  const logDecays = tf.mul(tf.softplus(steps), tf.neg(tf.exp(weights.get("linear_attn.A_log"))));
  const byHead = (values: Tensor): Tensor => headsFirst(tf.reshape(values, [...values.shape, 1]));
  return { betas: byHead(betas), logDecays: byHead(logDecays) };
}

function headsFirst(vectors: Tensor): Tensor {
  const [, tokens, , width] = vectors.shape;
  return tf.reshape(tf.transpose(vectors, [0, 2, 1, 3]), [-1, tokens, width]);
}

function silu(values: Tensor): Tensor {
  return tf.mul(values, tf.sigmoid(values));
}
