import type { Tensor } from "@tensorflow/tfjs";
import { range } from "../../base/lists.ts";
import type { DeviceTensor, Shape, Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation } from "../autodiff/operation.ts";
import type { Pass } from "../autodiff/pass.ts";
import { dropOut } from "./layer.ts";

const gather = operation((inputs: Tensors, { parts, shape }: { parts: number; shape: Shape }): Tensors => {
  const rows = range(parts)
    .map((part) =>
      dropOut(tf.gather(inputs[`part/${part}`], inputs[`rows/${part}`]), inputs[`holds/${part}`])
    )
    .reduce((total: Tensor, found) => tf.add(total, found));
  return { rows: dropOut(tf.reshape(rows, [...shape, -1]), inputs.keep) };
});

/**
 * The rows of a vocabulary's table for `tokens`, as [...shape, width]. Every part is asked for every token and the
 * wrong answers are zeroed, so that shapes do not depend on where tokens lie.
 */
export async function lookUp(
  pass: Pass,
  table: readonly DeviceTensor[],
  tokens: Int32Array,
  shape: Shape,
  keep?: DeviceTensor,
): Promise<DeviceTensor> {
  const inputs: Record<string, DeviceTensor> = keep ? { keep } : {};
  let first = 0;
  table.forEach((part, index) => {
    const rows = new Int32Array(tokens.length);
    const holds = new Float32Array(tokens.length);
    for (let i = 0; i < tokens.length; i++) {
      if (tokens[i] < first || tokens[i] >= first + part.shape[0]) continue;
      rows[i] = tokens[i] - first;
      holds[i] = 1;
    }
    inputs[`part/${index}`] = part;
    inputs[`rows/${index}`] = pass.constant(rows, [tokens.length]);
    if (table.length > 1) inputs[`holds/${index}`] = pass.constant(holds, [tokens.length, 1]);
    first += part.shape[0];
  });
  return (await pass.run(gather, inputs, { parts: table.length, shape })).rows;
}
