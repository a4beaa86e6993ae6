import { range } from "../../../base/lists.ts";
import type { Backend, DeviceTensor, DeviceTensors, Program, Tensors } from "../../../compute/backend.ts";
import { type Affine, bidirectionalAttention, layerNorm, linear } from "../../../compute/inference.ts";
import { tf } from "../../../compute/tfjs.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import { MASKED } from "../transformer/segment.ts";
import { type BertConfig, layerShapes } from "./config.ts";
import type { Tokenized } from "./tokenizer.ts";

/** Sequences that are padded to one length. */
export interface PaddedBatch {
  readonly length: number;
  readonly sequences: readonly Tokenized[];
}

/** A program, with the weights that it reads. */
interface Block {
  readonly program: BertProgram;
  readonly weights: DeviceTensors;
}

/** BERT's weights on a back end. The embeddings stay in main memory, since a multilingual one is too large for some GPUs. */
export class Bert implements Disposable {
  private constructor(
    private readonly config: BertConfig,
    private readonly backend: Backend,
    private readonly embeddings: readonly ArrayLike<number>[],
    private readonly blocks: readonly Block[],
    private readonly owned: DisposableStack,
  ) {}

  static async load(config: BertConfig, tensors: TensorSource, backend: Backend): Promise<Bert> {
    using owned = new DisposableStack();
    const upload = async (name: string): Promise<DeviceTensor> => {
      const { data, shape } = await tensors.read(name);
      if (shape.length === 1) return owned.use(backend.upload(data, shape));
      using matrix = backend.upload(data, shape);
      return owned.use((await backend.run(transposed, { matrix }, undefined)).matrix);
    };
    const block = async (program: BertProgram, prefix: string, names: Iterable<string>): Promise<Block> => {
      const weights: Record<string, DeviceTensor> = {};
      for (const name of names) weights[name] = await upload(`${prefix}.${name}`);
      return { program, weights };
    };
    const blocks = [await block(embeddingNorm, "embeddings", ["LayerNorm.weight", "LayerNorm.bias"])];
    for (const layer of range(config.layers)) {
      blocks.push(await block(bertLayer, `encoder.layer.${layer}`, layerShapes(config).keys()));
    }
    const embeddings = await Promise.all(
      ["word", "token_type", "position"].map(async (name) =>
        (await tensors.read(`embeddings.${name}_embeddings.weight`)).data
      ),
    );
    return new Bert(config, backend, embeddings, blocks, owned.move());
  }

  /**
   * The last layer's states of each batch: [sequences, length, width]. All batches pass a layer before any starts the
   * next, so that its weights stay in the cache, and the back end has programs to run side by side.
   */
  async forward(batches: readonly PaddedBatch[]): Promise<Float32Array[]> {
    const { backend, config } = this;
    using held = new DisposableStack();
    const masks = batches.map((batch) => held.use(this.#mask(batch)));
    const states = batches.map((batch) => held.use(this.#embed(batch)));
    for (const { program, weights } of this.blocks) {
      for (const [index, mask] of masks.entries()) {
        using hidden = states[index];
        states[index] = held.use((await backend.run(program, { hidden, mask, ...weights }, config)).hidden);
      }
    }
    return await Array.fromAsync(states, (hidden) => backend.download(hidden));
  }

  [Symbol.dispose](): void {
    this.owned.dispose();
  }

  #mask({ length, sequences }: PaddedBatch): DeviceTensor {
    const mask = new Float32Array(sequences.length * length);
    sequences.forEach(({ ids }, row) => mask.fill(MASKED, row * length + ids.length, (row + 1) * length));
    return this.backend.upload(mask, [sequences.length, length]);
  }

  #embed({ length, sequences }: PaddedBatch): DeviceTensor {
    const { config: { width }, embeddings: [words, tokenTypes, positions] } = this;
    const sums = new Float32Array(sequences.length * length * width);
    sequences.forEach(({ ids, types }, row) =>
      ids.forEach((id, token) => {
        const [word, type, position] = [id * width, types[token] * width, token * width];
        const start = (row * length + token) * width;
        for (let i = 0; i < width; i++) {
          sums[start + i] = words[word + i] + tokenTypes[type + i] + positions[position + i];
        }
      })
    );
    return this.backend.upload(sums, [sequences.length * length, width]);
  }
}

/** Weights go by Transformers' names, and matrices lie as [inputs, outputs]. */

type BertProgram = Program<
  BertConfig,
  Tensors<"hidden" | "mask" | `${string}.${keyof Affine}`>,
  Tensors<"hidden">
>;

/** Transposes a stored matrix, once, so that each matmul reads it row by row. */
const transposed: Program<void, Tensors<"matrix">, Tensors<"matrix">> = ({ matrix }) => ({
  matrix: tf.transpose(matrix),
});

/** `hidden` is the sum of each token's embeddings: [sequences * tokens, width]. */
const embeddingNorm: BertProgram = (
  { hidden, "LayerNorm.weight": weight, "LayerNorm.bias": bias },
  { epsilon },
) => ({
  hidden: layerNorm(hidden, { weight, bias }, epsilon),
});

/** `hidden` is [sequences * tokens, width], and `mask` [sequences, tokens]. */
const bertLayer: BertProgram = ({ hidden, mask, ...weights }, { heads, epsilon }) => {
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
