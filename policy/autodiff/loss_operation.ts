import type { Tensor } from "@tensorflow/tfjs";
import { mapValues } from "../../base/lists.ts";
import type { Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { type Operation, prefixed, SAVED, SEED, TOTAL, under } from "./operation.ts";

/**
 * An operation whose one output is the scalar `loss`. It takes its gradients along with the loss and saves those, so
 * that the backward pass repeats nothing.
 * @param isTrained Names the inputs that have a gradient.
 */
export function lossOperation<Settings>(
  compute: (inputs: Tensors, settings: Settings) => Tensor,
  isTrained: (name: string) => boolean,
): Operation<Settings> {
  const differentiate = (inputs: Tensors, settings: Settings): Tensors => {
    const names = Object.keys(inputs).filter(isTrained);
    const variables = names.map((name) => inputs[name]);
    const { value, grads } = tf.engine().gradients(() => compute(inputs, settings), variables);
    return { loss: value, ...prefixed(SAVED, Object.fromEntries(names.map((name, i) => [name, grads[i]]))) };
  };
  return {
    forward: (inputs, { settings, save }) =>
      save ? differentiate(inputs, settings) : { loss: compute(inputs, settings) },
    backward(inputs, { settings, wanted }): Tensors {
      const isSaved = Object.keys(inputs).some((name) => name.startsWith(SAVED));
      const gradients = under(SAVED, isSaved ? inputs : differentiate(inputs, settings));
      const asked = Object.fromEntries(Object.entries(gradients).filter(([name]) => wanted.includes(name)));
      return mapValues(asked, (gradient, name) => {
        const own = tf.mul(gradient, inputs[`${SEED}loss`]);
        return inputs[TOTAL + name] ? tf.add(inputs[TOTAL + name], own) : own;
      });
    },
  };
}
