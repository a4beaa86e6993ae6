/** The draws of ./draw.ts as a program, so that only ids and their probabilities leave the device. */
import type { Tensor } from "@tensorflow/tfjs";
import type { Tensors } from "../../../compute/backend.ts";
import { materialized } from "../../../compute/fused.ts";
import { tf } from "../../../compute/tfjs.ts";
import { operation } from "../autodiff/operation.ts";

/** Bisection searches this far below 0 for the log of top-p's threshold, and finds it to within 2e-6. */
const LOG_RANGE = 32;
const BISECTIONS = 24;

/**
 * From `probabilities` […rows, columns] and a uniform number for each row [rows, 1], gives each row's column and its
 * probability, as [rows, 2]. A `topP` of 0 takes the likeliest.
 */
export const drawOnDevice = operation(
  (inputs: Tensors<"probabilities" | "uniforms">, { topP }: { topP: number }) => {
    const { uniforms } = inputs;
    // Values are compared with their own maxima and sums, so each must have one rounding.
    const probabilities = materialized(tf.reshape(inputs.probabilities, [uniforms.size, -1]));
    const isKept = tf.greaterEqual(probabilities, nucleusThreshold(probabilities, topP));
    const kept = materialized(tf.mul(probabilities, tf.cast(isKept, "float32")));
    const isAllowed = tf.greater(kept, 0);
    // A parallel cumulative sum may round out of order, so the steps below mask out the columns that were dropped.
    const masses = materialized(tf.mul(tf.cumsum(kept, 1), tf.cast(isAllowed, "float32")));
    const isPast = tf.logicalAnd(
      isAllowed,
      tf.greaterEqual(masses, tf.mul(uniforms, tf.max(masses, 1, true))),
    );
    const columns = tf.range(0, probabilities.shape[1] as number);
    const column = tf.min(tf.where(isPast, columns, columns.size), 1, true);
    const probability = tf.sum(tf.mul(kept, tf.cast(tf.equal(columns, column), "float32")), 1, true);
    return { drawn: tf.concat([column, probability], 1) };
  },
);

/** [rows, 1]. Bisection takes a few sums, where sorting a vocabulary would take far longer. */
function nucleusThreshold(probabilities: Tensor, topP: number): Tensor {
  if (topP === 0) return tf.max(probabilities, 1, true);
  let logThreshold: Tensor = tf.fill([probabilities.shape[0], 1], topP < 1 ? -LOG_RANGE : -Infinity);
  for (let round = 1; topP < 1 && round <= BISECTIONS; round++) {
    const higher = tf.add(logThreshold, LOG_RANGE / 2 ** round);
    const isAbove = tf.cast(tf.greaterEqual(probabilities, tf.exp(higher)), "float32");
    logThreshold = tf.where(
      tf.greaterEqual(tf.sum(tf.mul(probabilities, isAbove), 1, true), topP),
      higher,
      logThreshold,
    );
  }
  return tf.exp(logThreshold);
}
