import type { DeviceTensor, Shape, Tensors } from "../../../compute/backend.ts";
import { operation } from "../autodiff/operation.ts";
import type { Tape } from "../autodiff/tape.ts";
import { dropOut } from "./layer.ts";

/** `rows` [parts, tokens] is each token's row in each part; `inPart` [parts, tokens, 1] is 1 for the right part. */
type LookupInputs = Tensors<`part/${number}` | "rows", "inPart" | "keep">;

const gather = operation((inputs: LookupInputs, { shape, scale }: { shape: Shape; scale?: number }) => {
  const inPart = inputs.inPart?.unstack();
  const rows = inputs.rows.unstack()
    .map((rows, part) => dropOut(inputs[`part/${part}`].gather(rows), inPart?.[part]))
    .reduce((total, found) => total.add(found));
  return { rows: dropOut((scale ? rows.mul(scale) : rows).reshape([...shape, -1]), inputs.keep) };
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
  { keep, scale }: { keep?: DeviceTensor; scale?: number } = {},
): Promise<DeviceTensor> {
  const size = [embedding.length, tokens.length];
  const [rows, inPart] = [new Int32Array(size[0] * size[1]), new Float32Array(size[0] * size[1])];
  tokens.forEach((token, index) => {
    let [part, row] = [0, token];
    while (row >= embedding[part].shape[0]) row -= embedding[part++].shape[0];
    rows[part * tokens.length + index] = row;
    inPart[part * tokens.length + index] = 1;
  });
  const inputs = {
    ...numbered(embedding),
    rows: tape.constant(rows, size),
    ...embedding.length > 1 && { inPart: tape.constant(inPart, [...size, 1]) },
    ...keep && { keep },
  };
  return (await tape.run(gather, inputs, { shape, scale })).rows;
}

/** Parts as a program's inputs. */
export function numbered(parts: readonly DeviceTensor[]): Record<`part/${number}`, DeviceTensor> {
  return Object.fromEntries(parts.map((part, index) => [`part/${index}`, part]));
}
