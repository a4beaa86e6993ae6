import type { DeviceTensor, DeviceTensors, Tensors } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation } from "../autodiff/operation.ts";
import type { Pass } from "../autodiff/pass.ts";
import type { PromptMemory, Transformer } from "../transformer/transformer.ts";

/** The cache starts with this many rows, and doubles when it is full. */
const FIRST_ROWS = 16;

const join = operation((blocks: Tensors) => ({ whole: tf.concat(Object.values(blocks), -2) }));

/** Feeds a batch of completions a few tokens at a time, and keeps their key/value cache. */
export class Decoder {
  readonly #own: Record<string, DeviceTensor>[] = [];
  #cache = { rows: 0, filled: 0 };

  private constructor(
    private readonly pass: Pass,
    private readonly transformer: Transformer,
    private readonly prompt: PromptMemory,
  ) {}

  /** Reads `prompts`. The decoder's tensors belong to `pass`. */
  static async start(pass: Pass, transformer: Transformer, prompts: readonly Int32Array[]): Promise<Decoder> {
    const prompt = await transformer.readPrompts(pass, prompts);
    const layers: DeviceTensors[][] = [];
    for (const blocks of prompt.layers) layers.push([await joined(pass, blocks)]);
    return new Decoder(pass, transformer, { ...prompt, layers });
  }

  /** Gives the output [sequences, tokens, width] for the next `tokens` of each sequence. It belongs to `step`. */
  async feed(step: Pass, tokens: readonly (readonly number[])[]): Promise<DeviceTensor> {
    const options = { cache: this.#cache, own: this.#own };
    const { hidden, memory } = await this.transformer.feed(step, tokens, this.prompt, options);
    const filled = this.#cache.filled + tokens[0].length;
    let { rows } = this.#cache;
    while (rows < filled) rows = Math.max(FIRST_ROWS, 2 * rows);
    for (const [layer, fresh] of memory.entries()) {
      const own = this.#own[layer] ??= {};
      for (const name in fresh) {
        own[name] = this.transformer.appends(layer)
          ? await this.#append(own[name], fresh[name], rows)
          : this.#replace(own[name], fresh[name], step);
      }
    }
    this.#cache = { rows, filled };
    return hidden;
  }

  #replace(earlier: DeviceTensor | undefined, fresh: DeviceTensor, step: Pass): DeviceTensor {
    if (earlier) this.pass.release(earlier);
    return this.pass.adopt(fresh, step);
  }

  async #append(earlier: DeviceTensor | undefined, fresh: DeviceTensor, rows: number): Promise<DeviceTensor> {
    const { pass } = this;
    const axis = fresh.shape.length - 2;
    let cache = earlier;
    if (!cache || cache.shape[axis] < rows) {
      const shape = fresh.shape.with(axis, rows);
      cache = pass.constant(new Float32Array(elementCount(shape)), shape);
      if (earlier) {
        await pass.backend.write(cache, earlier, axis, 0);
        pass.release(earlier);
      }
    }
    await pass.backend.write(cache, fresh, axis, this.#cache.filled);
    return cache;
  }
}

/** One block in place of a prompt's chunks, so that they are not joined again for every token. */
async function joined(pass: Pass, blocks: readonly DeviceTensors[]): Promise<DeviceTensors> {
  if (blocks.length === 1) return blocks[0];
  const memory: Record<string, DeviceTensor> = {};
  for (const name in blocks[0]) {
    const pieces = blocks.map((block) => block[name]);
    memory[name] = (await pass.run(join, Object.fromEntries(pieces.entries()), undefined)).whole;
    pass.release(...pieces);
  }
  return memory;
}
