import type { Tensor } from "@tensorflow/tfjs";
import { mapValues } from "../../../base/lists.ts";
import type { Tensors } from "../../../compute/backend.ts";
import { tf } from "../../../compute/tfjs.ts";
import { GRAD_INPUT, GRAD_OUTPUT, type Operation, prefixed, SAVED, under } from "./operation.ts";

/**
 * An operation whose one output is the scalar `loss`. The forward pass computes and saves the gradients too, so the
 * backward pass only scales them.
 * @param isTrained Names the inputs that have a gradient.
 */
export function lossOperation<Inputs extends Tensors, Settings>(
  compute: (inputs: Inputs, settings: Settings) => Tensor,
  isTrained: (name: string) => boolean,
): Operation<Settings, Inputs, Tensors<"loss">> {
  const differentiate = (inputs: Inputs, settings: Settings): Tensors<"loss"> => {
    const names = Object.keys(inputs).filter(isTrained);
    const variables = names.map((name) => inputs[name]);
    const { value, grads } = tf.engine().gradients(() => compute(inputs, settings), variables);
    return { loss: value, ...prefixed(SAVED, Object.fromEntries(names.map((name, i) => [name, grads[i]]))) };
  };
  return {
    forward: (inputs, { settings, saves }) =>
      saves ? differentiate(inputs, settings) : { loss: compute(inputs, settings) },
    backward(inputs, { settings, wanted }): Tensors {
      const isSaved = Object.keys(inputs).some((name) => name.startsWith(SAVED));
      const gradients = under(SAVED, isSaved ? inputs : differentiate(inputs as Inputs, settings));
      const asked = Object.fromEntries(Object.entries(gradients).filter(([name]) => wanted.includes(name)));
      const scaled = mapValues(asked, (gradient) => gradient.mul(inputs[`${GRAD_OUTPUT}loss`]));
      return mapValues(scaled, (gradient, name) => inputs[GRAD_INPUT + name]?.add(gradient) ?? gradient);
    },
  };
}
