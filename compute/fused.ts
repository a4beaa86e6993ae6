/** Functions that a transformer spends much time in. Each falls back on plain TensorFlow.js. */
import type { Tensor, Tensor2D, Tensor3D } from "@tensorflow/tfjs";
import { withGradient } from "./gradient.ts";
import { tf } from "./tfjs.ts";

/**
 * The outputs of the back end's own kernel `name`, or none if it has no such kernel for these shapes. No gradient flows
 * through them.
 */
export function fusedKernel(name: string, inputs: readonly Tensor[], settings: object = {}): Tensor[] {
  if (!tf.getKernel(name, tf.getBackend())) return [];
  const named = Object.fromEntries(inputs.entries());
  return [tf.engine().runKernel<Tensor | Tensor[]>(name, named, settings as tf.NamedAttrMap)].flat();
}

/** Where several devices share the work, gives each all of `input`. No gradient flows through it. */
export function replicated(input: Tensor): Tensor {
  return fusedKernel("replicated", [input])[0] ?? input;
}

/**
 * An optimization barrier. A compiler may compute a tensor again for each of its uses, and round it differently each
 * time. After this, all uses see the same bits. No gradient flows through it.
 */
export function materialized(input: Tensor): Tensor {
  return fusedKernel("materialized", [input])[0] ?? input;
}

export interface WeightMatmulSettings {
  readonly transA: boolean;
  readonly transB: boolean;
  readonly isAdapter?: boolean;
}

/**
 * A matmul of two matrices: with a weight or, with `transA`, for a weight's gradient. It is the kind that
 * `compute.precision` applies to. No gradient flows through it.
 */
export function weightMatmul(a: Tensor, b: Tensor, settings: Partial<WeightMatmulSettings> = {}): Tensor {
  const { transA = false, transB = false, isAdapter } = settings;
  return fusedKernel("weightMatmul", [a, b], { transA, transB, isAdapter })[0] ??
    tf.matMul(a, b, transA, transB);
}

/** A batched matmul of attention. A back end may round its operands to bfloat16. Take no gradient through it. */
export function attentionMatmul(a: Tensor, b: Tensor, transA = false, transB = false): Tensor {
  return fusedKernel("attentionMatmul", [a, b], { transA, transB })[0] ?? tf.matMul(a, b, transA, transB);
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
  const value = fusedKernel("RmsNorm", [rows, weight], { epsilon })[0] ??
    tf.tidy(() => rows.mul(column(inverseRms(rows, epsilon))).mul(weight));
  // Matmuls stand in for sums and broadcasts, which are slow along short rows.
  const normalised = withGradient(value, [rows, weight], [rows, weight], (gradOutput, [rows, weight]) => {
    const scale = inverseRms(rows, epsilon);
    const weighted = tf.mul(gradOutput, rows);
    const along = tf.reshape(tf.matMul(row(weight), weighted, false, true), [-1]);
    const correction = tf.mul(tf.mul(along, scale), tf.div(tf.square(scale), width));
    return [
      tf.sub(tf.mul(gradOutput, tf.matMul(column(scale), row(weight))), tf.mul(rows, column(correction))),
      tf.reshape(tf.matMul(row(scale), weighted), [width]),
    ];
  });
  return tf.reshape(normalised, input.shape);
}

function applyRotation(vectors: Tensor, cos: Tensor, sin: Tensor): Tensor {
  return fusedKernel("Rotate", [vectors, cos, sin])[0] ?? tf.tidy(() => {
    const pairs = cos.shape[1] as number;
    const sizes = [pairs, pairs, vectors.shape[2] as number - 2 * pairs].filter((size) => size > 0);
    const [first, second, ...unrotated] = tf.split(vectors, sizes, 2);
    return tf.concat([
      tf.sub(tf.mul(first, cos), tf.mul(second, sin)),
      tf.add(tf.mul(second, cos), tf.mul(first, sin)),
      ...unrotated,
    ], 2);
  });
}

/** RoPE: rotates each pair (i, i + pairs) by its token's angle, and leaves any later values as they are. */
export function rotate(
  vectors: Tensor3D, // [any, tokens, width]
  cos: Tensor2D, // [tokens, pairs]
  sin: Tensor2D,
): Tensor {
  const [allCos, allSin] = [cos, sin].map(replicated);
  return withGradient(
    applyRotation(vectors, allCos, allSin),
    [vectors],
    [allCos, allSin],
    (gradOutput, [cos, sin]) => [
      applyRotation(gradOutput, cos, tf.neg(sin)),
    ],
  );
}

/** SwiGLU: `up` times the SiLU of `gate`. */
export function siluGate(gate: Tensor, up: Tensor): Tensor {
  const [fused] = fusedKernel("siluGate", [gate, up]);
  if (fused) {
    return withGradient(
      fused,
      [gate, up],
      [gate, up],
      (gradOutput, saved) => fusedKernel("siluGateGradients", [gradOutput, ...saved]),
    );
  }
  const sigma = tf.sigmoid(gate);
  const silu = tf.mul(gate, sigma);
  const value = tf.mul(silu, up);
  return withGradient(value, [gate, up], [up, sigma, silu, value], (gradOutput, [up, sigma, silu, value]) => [
    tf.mul(gradOutput, tf.add(value, tf.mul(sigma, tf.sub(up, value)))),
    tf.mul(gradOutput, silu),
  ]);
}

/** GeGLU: `up` times the GELU of `gate`, in its tanh form. */
export function geluGate(gate: Tensor, up: Tensor): Tensor {
  const inner = gate.add(gate.square().mul(gate).mul(0.044715)).mul(Math.sqrt(2 / Math.PI));
  return gate.mul(0.5).mul(inner.tanh().add(1)).mul(up);
}
