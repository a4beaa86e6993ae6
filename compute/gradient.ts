import type { Tensor } from "@tensorflow/tfjs";
import { tf } from "./tfjs.ts";

/**
 * Gives `value` a hand-written gradient, for where that takes fewer passes over memory than autodiff. `gradients`
 * returns one for each of `inputs`. It may read only `saved` and the program's inputs, since other tensors are freed.
 */
export function withGradient<Value extends Tensor>(
  value: Value,
  inputs: readonly Tensor[],
  saved: readonly Tensor[],
  gradients: (gradOutput: Tensor, saved: Tensor[]) => Tensor[],
): Value {
  return tf.customGrad<Value>((...args) => {
    (args.at(-1) as tf.GradSaveFunc)([...saved]);
    return { value: tf.clone(value), gradFunc: gradients };
  })(...inputs);
}
