import type { Tensor } from "@tensorflow/tfjs";
import { range } from "../../base/lists.ts";
import type { DeviceTensor, Shape, Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation } from "../autodiff/operation.ts";
import type { Tape } from "../autodiff/tape.ts";
import { dropOut } from "./layer.ts";

type LookupInputs = Tensors<`${"part" | "rows" | "holds"}/${number}`, "keep">;

const gather = operation((inputs: LookupInputs, { parts, shape }: { parts: number; shape: Shape }) => {
  const rows = range(parts)
    .map((part) =>
      dropOut(tf.gather(inputs[`part/${part}`], inputs[`rows/${part}`]), inputs[`holds/${part}`])
    )
    .reduce((total: Tensor, found) => tf.add(total, found));
  return { rows: dropOut(tf.reshape(rows, [...shape, -1]), inputs.keep) };
});

/**
 * The embeddings of `tokens`, as [...shape, width]. Every token is looked up in every part, and rows from the wrong
 * parts are zeroed, so that shapes do not depend on where tokens lie.
 */
export async function embeddingLookup(
  tape: Tape,
  embedding: readonly DeviceTensor[],
  tokens: Int32Array,
  shape: Shape,
  keep?: DeviceTensor,
): Promise<DeviceTensor> {
  const inputs: Record<keyof Omit<LookupInputs, "keep">, DeviceTensor> & { keep?: DeviceTensor } = keep
    ? { keep }
    : {};
  let first = 0;
  embedding.forEach((part, index) => {
    const rows = new Int32Array(tokens.length);
    const holds = new Float32Array(tokens.length);
    for (let i = 0; i < tokens.length; i++) {
      if (tokens[i] < first || tokens[i] >= first + part.shape[0]) continue;
      rows[i] = tokens[i] - first;
      holds[i] = 1;
    }
    inputs[`part/${index}`] = part;
    inputs[`rows/${index}`] = tape.constant(rows, [tokens.length]);
    if (embedding.length > 1) inputs[`holds/${index}`] = tape.constant(holds, [tokens.length, 1]);
    first += part.shape[0];
  });
  return (await tape.run(gather, inputs, { parts: embedding.length, shape })).rows;
}
