import type { Backend } from "../../../compute/backend.ts";
import { groupByTokens, planBatches } from "./batches.ts";
import { Bert } from "./bert.ts";
import type { EncoderInput, Encoding } from "./encoding.ts";
import type { EncoderFolder } from "./folder.ts";
import { loadPooling, type Pooling } from "./pooling.ts";
import { EncoderTokenizer } from "./tokenizer.ts";

export interface EncodeOptions {
  /** An input is cut to this many tokens, special ones included, or to the folder's `maxTokens` if that is fewer. */
  readonly maxTokens: number;
}

/** The most tokens in a batch. */
const BATCH_TOKENS = { cpu: 1024, gpu: 4096 } as const;

/** About how many tokens are on the back end at once. */
const IN_FLIGHT_TOKENS = 8192;

/** A cross-encoder or an embedder on a back end. */
export class TextEncoder implements Disposable {
  private constructor(
    readonly folder: EncoderFolder,
    private readonly tokenizer: EncoderTokenizer,
    private readonly pooling: Pooling,
    private readonly bert: Bert,
    private readonly batchTokens: number,
  ) {}

  static async open(folder: EncoderFolder, backend: Backend): Promise<TextEncoder> {
    const { config, tensors } = folder;
    const tokenizer = await EncoderTokenizer.open(folder);
    const pooling = await loadPooling(folder);
    const batchTokens = backend.prefersSmallBlocks ? BATCH_TOKENS.cpu : BATCH_TOKENS.gpu;
    const bert = await Bert.load(config, tensors, backend);
    return new TextEncoder(folder, tokenizer, pooling, bert, batchTokens);
  }

  /**
   * An encoding for each input, in order. On `cpu` its bits depend neither on the other inputs nor on the threads.
   * Calls must not overlap with any other use of the back end.
   */
  async encode(inputs: readonly EncoderInput[], { maxTokens }: EncodeOptions): Promise<Encoding[]> {
    const limit = Math.min(maxTokens, this.folder.maxTokens);
    const sequences = inputs.map((input) => this.tokenizer.tokenize(input, limit));
    const batches = planBatches(sequences.map(({ ids }) => ids.length), this.batchTokens);
    const encodings = new Array<Encoding>(inputs.length);
    for (const group of groupByTokens(batches, IN_FLIGHT_TOKENS)) {
      const states = await this.bert.forward(
        group.map(({ length, members }) => ({ length, sequences: members.map((index) => sequences[index]) })),
      );
      group.forEach(({ length, members }, batch) =>
        members.forEach((index, row) => {
          const own = states[batch].subarray(row * length * this.folder.width);
          encodings[index] = this.pooling(own, sequences[index]);
        })
      );
    }
    return encodings;
  }

  [Symbol.dispose](): void {
    this.bert[Symbol.dispose]();
  }
}
