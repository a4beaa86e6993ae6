import type { DeviceTensor, DeviceTensors, Tensors } from "../../../compute/backend.ts";
import { elementCount } from "../../../compute/shape.ts";
import { tf } from "../../../compute/tfjs.ts";
import { operation } from "../autodiff/operation.ts";
import type { Tape } from "../autodiff/tape.ts";
import type { PromptCache, Transformer } from "../transformer/transformer.ts";

/** The cache starts with this many rows, and doubles when it is full. */
const FIRST_ROWS = 16;

type Cache = Record<string, DeviceTensor>;

const join = operation((blocks: Tensors) => ({ whole: tf.concat(Object.values(blocks), -2) }));

const gather = operation(({ whole, indices }: Tensors<"whole" | "indices">, { axis }: { axis: number }) => ({
  kept: tf.gather(whole, indices, axis),
}));

/** Feeds a batch of completions a few tokens at a time, and keeps their KV cache. */
export class Decoder {
  readonly #past: Cache[] = [];
  #cacheSize = { rows: 0, filled: 0 };

  private constructor(
    private readonly tape: Tape,
    private readonly transformer: Transformer,
    private prompt: PromptCache,
  ) {}

  /** Prefills `prompts`. The decoder's tensors belong to `tape`. */
  static async start(tape: Tape, transformer: Transformer, prompts: readonly Int32Array[]): Promise<Decoder> {
    const prompt = await transformer.prefill(tape, prompts);
    const layers = await Array.fromAsync(prompt.layers, async (blocks) => [await joined(tape, blocks)]);
    return new Decoder(tape, transformer, { ...prompt, layers });
  }

  /** Gives the output [sequences, tokens, width] for the next `tokens` of each sequence. It belongs to `step`. */
  async feed(step: Tape, tokens: readonly (readonly number[])[]): Promise<DeviceTensor> {
    const options = { cacheSize: this.#cacheSize, past: this.#past };
    const { hidden, cache } = await this.transformer.forward(step, tokens, this.prompt, options);
    const filled = this.#cacheSize.filled + tokens[0].length;
    let { rows } = this.#cacheSize;
    while (rows < filled) rows = Math.max(FIRST_ROWS, 2 * rows);
    for (const [layer, fresh] of cache.entries()) {
      const past = this.#past[layer] ??= {};
      for (const name in fresh) {
        past[name] = this.transformer.appends(layer)
          ? await this.#append(past[name], fresh[name], rows)
          : this.#replace(past[name], fresh[name], step);
      }
    }
    this.#cacheSize = { rows, filled };
    return hidden;
  }

  /** Goes on with only these of the present groups and sequences, in this order. */
  async keep(groups: readonly number[], sequences: readonly number[]): Promise<void> {
    const { tape, transformer, prompt } = this;
    const gathered = async (cache: DeviceTensors, layer: number, kept: readonly number[]): Promise<Cache> => {
      const indices = tape.constant(Int32Array.from(kept), [kept.length]);
      const axis = transformer.appends(layer) ? 1 : 0;
      const smaller: Cache = {};
      for (const name in cache) {
        smaller[name] = (await tape.run(gather, { whole: cache[name], indices }, { axis })).kept;
      }
      tape.release(indices, ...Object.values(cache));
      return smaller;
    };
    for (const [layer, past] of this.#past.entries()) {
      this.#past[layer] = await gathered(past, layer, sequences);
    }
    if (groups.length === prompt.padding.length) return;
    const layers = await Array.fromAsync(
      prompt.layers,
      async ([block], i) => [await gathered(block, i, groups)],
    );
    this.prompt = { ...prompt, layers, padding: groups.map((group) => prompt.padding[group]) };
  }

  #replace(earlier: DeviceTensor | undefined, fresh: DeviceTensor, step: Tape): DeviceTensor {
    if (earlier) this.tape.release(earlier);
    return this.tape.adopt(fresh, step);
  }

  async #append(earlier: DeviceTensor | undefined, fresh: DeviceTensor, rows: number): Promise<DeviceTensor> {
    const { tape } = this;
    const axis = fresh.shape.length - 2;
    let cache = earlier;
    if (!cache || cache.shape[axis] < rows) {
      const shape = fresh.shape.with(axis, rows);
      cache = tape.constant(new Float32Array(elementCount(shape)), shape);
      if (earlier) {
        await tape.backend.write(cache, earlier, axis, 0);
        tape.release(earlier);
      }
    }
    await tape.backend.write(cache, fresh, axis, this.#cacheSize.filled);
    return cache;
  }
}

/** One block in place of a prompt's chunks, so that they are not joined again for every token. */
export async function joined(tape: Tape, blocks: readonly DeviceTensors[]): Promise<DeviceTensors> {
  if (blocks.length === 1) return blocks[0];
  const cache: Cache = {};
  for (const name in blocks[0]) {
    const pieces = blocks.map((block) => block[name]);
    cache[name] = (await tape.run(join, Object.fromEntries(pieces.entries()), undefined)).whole;
    tape.release(...pieces);
  }
  return cache;
}
