/** A layer's weights as its mixers see them: projections with their biases, parts and adapters. */
import type { Tensor } from "@tensorflow/tfjs";
import type { Tensors } from "../../../compute/backend.ts";
import { tf } from "../../../compute/tfjs.ts";
import type { Matmul } from "../autodiff/operation.ts";
import { partsOf } from "../parameters.ts";
import type { Weights } from "./mixer.ts";

export function layerWeights(
  parts: Tensors,
  adapterScale: number,
  matmul: Matmul,
): Weights {
  const apply = (name: string, rows: Tensor, save: boolean): Tensor => {
    const outputs = partsOf(name, parts).map((part, index) =>
      matmul([[rows, part, name.includes(".lora_")]], save ? `${name}#${index}` : undefined)
    );
    return outputs.length > 1 ? tf.concat(outputs, 1) : outputs[0];
  };
  const adapted = (name: string, rows: Tensor, save: boolean): Tensor => {
    const [weight, down, up] = ["", ".lora_A", ".lora_B"].map((part) => `${name}${part}.weight`);
    if (!(`${down}#0` in parts)) return apply(weight, rows, save);
    const narrow = tf.mul(apply(down, rows, true), adapterScale);
    const isSplit = `${weight}#1` in parts || `${up}#1` in parts;
    return isSplit
      ? tf.add(apply(weight, rows, save), apply(up, narrow, false))
      : matmul([[rows, parts[`${weight}#0`]], [narrow, parts[`${up}#0`], true]], save ? name : undefined);
  };
  return {
    get: (name) => parts[`${name}#0`],
    project(name, input): Tensor {
      const rows = tf.reshape(input, [-1, input.shape.at(-1) as number]);
      // No gradient depends on the value of the layer's last matmul.
      const output = adapted(name, rows, name !== "mlp.down_proj");
      const bias = parts[`${name}.bias#0`];
      return tf.reshape(bias ? tf.add(output, bias) : output, [...input.shape.slice(0, -1), -1]);
    },
  };
}
