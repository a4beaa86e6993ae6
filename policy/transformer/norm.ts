import type { Tensor } from "@tensorflow/tfjs";
import { tf } from "../../compute/tfjs.ts";
import type { Architecture } from "./architecture.ts";

/** RMSNorm over the last axis. */
export function normalise(input: Tensor, weight: Tensor, architecture: Architecture): Tensor {
  const scale = tf.rsqrt(tf.add(tf.mean(tf.square(input), -1, true), architecture.normEpsilon));
  return tf.mul(tf.mul(input, scale), architecture.zeroCentredNorms ? tf.add(weight, 1) : weight);
}
