/** Functions that a transformer spends much time in. They are plain TensorFlow.js where a back end has no better. */
import type { Tensor, Tensor2D, Tensor3D } from "@tensorflow/tfjs";
import type { Tensors } from "./backend.ts";
import { withGradient } from "./gradient.ts";
import { tf } from "./tfjs.ts";

/** The back end's kernel `name` if it has one, else the plain form. */
export function kernelOr(
  name: string,
  inputs: Tensors,
  attributes: tf.NamedAttrMap,
  plain: () => Tensor,
): Tensor {
  return tf.getKernel(name, tf.getBackend())
    ? tf.engine().runKernel(name, inputs, attributes)
    : tf.tidy(plain);
}

/**
 * The outputs of the back end's own kernel `name`, or none if it has no such kernel for these shapes. No gradient flows
 * through them.
 */
export function ownKernel(name: string, inputs: readonly Tensor[], settings: object = {}): Tensor[] {
  if (!tf.getKernel(name, tf.getBackend())) return [];
  const named = Object.fromEntries(inputs.entries());
  return tf.engine().runKernel<Tensor[]>(name, named, settings as tf.NamedAttrMap);
}

/** For each of `rows`, one over the root of its mean square. */
function inverseRms(rows: Tensor, epsilon: number): Tensor {
  return tf.rsqrt(tf.add(tf.mean(tf.square(rows), 1), epsilon));
}

/** RMSNorm over the last axis. */
export function rmsNorm(input: Tensor, weight: Tensor, epsilon: number): Tensor {
  const width = weight.size;
  const rows = tf.reshape(input, [-1, width]);
  const column = (values: Tensor): Tensor => tf.reshape(values, [-1, 1]);
  const row = (values: Tensor): Tensor => tf.reshape(values, [1, -1]);
  const value = kernelOr(
    "RmsNorm",
    { rows, weight },
    { epsilon },
    () => tf.mul(tf.mul(rows, column(inverseRms(rows, epsilon))), weight),
  );
  // Products stand in for sums and broadcasts, which are slow along short rows.
  const normalised = withGradient(value, [rows, weight], [rows, weight], (seed, [rows, weight]) => {
    const scale = inverseRms(rows, epsilon);
    const weighed = tf.mul(seed, rows);
    const along = tf.reshape(tf.matMul(row(weight), weighed, false, true), [-1]);
    const pull = tf.mul(tf.mul(along, scale), tf.div(tf.square(scale), width));
    return [
      tf.sub(tf.mul(seed, tf.matMul(column(scale), row(weight))), tf.mul(rows, column(pull))),
      tf.reshape(tf.matMul(row(scale), weighed), [width]),
    ];
  });
  return tf.reshape(normalised, input.shape);
}

function turn(vectors: Tensor, cos: Tensor, sin: Tensor): Tensor {
  return kernelOr("Rotate", { vectors, cos, sin }, {}, () => {
    const pairs = cos.shape[1] as number;
    const sizes = [pairs, pairs, vectors.shape[2] as number - 2 * pairs].filter((size) => size > 0);
    const [first, second, ...still] = tf.split(vectors, sizes, 2);
    return tf.concat([
      tf.sub(tf.mul(first, cos), tf.mul(second, sin)),
      tf.add(tf.mul(second, cos), tf.mul(first, sin)),
      ...still,
    ], 2);
  });
}

/** Turns each pair (i, i + pairs) by its token's angle, and leaves any later values as they are. */
export function rotate(
  vectors: Tensor3D, // [any, tokens, width]
  cos: Tensor2D, // [tokens, pairs]
  sin: Tensor2D,
): Tensor {
  return withGradient(turn(vectors, cos, sin), [vectors], [cos, sin], (seed, [cos, sin]) => [
    turn(seed, cos, tf.neg(sin)),
  ]);
}

/** SwiGLU's product: `up` times the SiLU of `gate`. */
export function siluGate(gate: Tensor, up: Tensor): Tensor {
  const [fused] = ownKernel("siluGate", [gate, up]);
  if (fused) {
    return withGradient(
      fused,
      [gate, up],
      [gate, up],
      (seed, kept) => ownKernel("siluGateGradients", [seed, ...kept]),
    );
  }
  const open = tf.sigmoid(gate);
  const silu = tf.mul(gate, open);
  const value = tf.mul(silu, up);
  return withGradient(value, [gate, up], [up, open, silu, value], (seed, [up, open, silu, value]) => [
    tf.mul(seed, tf.add(value, tf.mul(open, tf.sub(up, value)))),
    tf.mul(seed, silu),
  ]);
}
