import type { Tensor } from "@tensorflow/tfjs";
import { tf } from "./tfjs.ts";

/**
 * `value`, as a function of `inputs` whose gradient is written out, where that takes fewer passes over memory than
 * following its steps back. `gradients` gives one for each input, from the program's own inputs and from
 * `saved`: other tensors are gone by then.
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
