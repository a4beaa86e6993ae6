/** BERT, as programs. Weights go by Transformers' names, and matrices lie as [inputs, outputs]. */
import type { Program, Tensors } from "../../../compute/backend.ts";
import { type Affine, bidirectionalAttention, layerNorm, linear } from "../../../compute/inference.ts";
import { tf } from "../../../compute/tfjs.ts";
import type { BertConfig } from "./config.ts";

export type BertProgram = Program<
  BertConfig,
  Tensors<"hidden" | "mask" | `${string}.${keyof Affine}`>,
  Tensors<"hidden">
>;

/** Transposes a stored matrix, once, so that each matmul reads it row by row. */
export const transposed: Program<void, Tensors<"matrix">, Tensors<"matrix">> = ({ matrix }) => ({
  matrix: tf.transpose(matrix),
});

/** `hidden` is the sum of each token's embeddings: [sequences * tokens, width]. */
export const embeddingNorm: BertProgram = (
  { hidden, "LayerNorm.weight": weight, "LayerNorm.bias": bias },
  { epsilon },
) => ({
  hidden: layerNorm(hidden, { weight, bias }, epsilon),
});

/** `hidden` is [sequences * tokens, width], and `mask` [sequences, tokens]. */
export const bertLayer: BertProgram = ({ hidden, mask, ...weights }, { heads, epsilon }) => {
  const named = (name: string): Affine => ({
    weight: weights[`${name}.weight`],
    bias: weights[`${name}.bias`],
  });
  const projections = ["query", "key", "value"].map((name) =>
    linear(hidden, named(`attention.self.${name}`))
  );
  const attended = linear(bidirectionalAttention(projections, mask, heads), named("attention.output.dense"));
  const mixed = layerNorm(tf.add(attended, hidden), named("attention.output.LayerNorm"), epsilon);
  const inner = linear(mixed, named("intermediate.dense"), { activation: "gelu" });
  const output = linear(inner, named("output.dense"));
  return { hidden: layerNorm(tf.add(output, mixed), named("output.LayerNorm"), epsilon) };
};
