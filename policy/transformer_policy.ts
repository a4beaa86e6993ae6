import { mapBatches } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Example } from "../ranking/example.ts";
import type { Codec } from "./codec.ts";
import type { Group } from "./group.ts";
import { Parameters } from "./nn/parameters.ts";
import { generateInSlots } from "./nn/sampling/continuous_batching.ts";
import { argmax, groupRandoms, groupSamplers } from "./nn/sampling/draw.ts";
import { generate } from "./nn/sampling/generate.ts";
import { preferencesOf } from "./nn/sampling/preferences.ts";
import type { Generated, Prompted } from "./nn/sampling/sequence.ts";
import type { Architecture } from "./nn/transformer/architecture.ts";
import { Transformer } from "./nn/transformer/transformer.ts";
import { type GreedyOptions, Policy } from "./policy.ts";
import type { Spec } from "./spec.ts";

/** How many examples are decoded greedily as one batch, and the default of `rollout.concurrent_prompts`. */
export const GREEDY_BATCH = { item: 128, language: 8 };

/** A decoder without its weights. */
export interface Decoder {
  readonly architecture: Architecture;
  codec(config: Config): Codec;
}

/** A decoder-only transformer that writes its completion token by token. */
export abstract class TransformerPolicy<S extends Spec = Spec, D extends Decoder = Decoder>
  extends Policy<S> {
  readonly codec: Codec;
  /** Whether its prompts and completions are long enough for their padding to matter. */
  protected abstract readonly writesText: boolean;
  readonly #codecs = new Map<Format, Codec>();

  protected constructor(
    spec: S,
    readonly decoder: D,
    trainable: Parameters,
    private readonly frozen?: Parameters,
  ) {
    super(spec, trainable);
    this.codec = this.#codecFor(spec.config.prompt.format);
  }

  /** The model with `trainable` as its trainable weights; with `null`, the frozen base alone. */
  transformer(trainable: Parameters | null = this.trainable): Transformer {
    const { rank, alpha } = this.config.lora;
    const weights = { ...this.frozen?.parts, ...trainable?.parts };
    return new Transformer(this.decoder.architecture, weights, rank > 0 ? alpha / rank : 0);
  }

  sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]> {
    return this.#complete(prompts.map(({ example }) => example), this.codec, prompts.map(({ seed }) => seed));
  }

  async greedy(examples: readonly Example[], options: GreedyOptions = {}): Promise<Group[]> {
    const codec = this.#codecFor(options.format ?? this.config.prompt.format);
    const complete = (batch: readonly Example[]): Promise<Group[]> => this.#complete(batch, codec);
    return await (this.backend.fuse ? complete(examples) : mapBatches(examples, this.batchSize, complete));
  }

  preferences(groups: readonly Group[], options: { format?: Format } = {}): Promise<Float32Array[]> {
    const { format = this.config.prompt.format } = options;
    const settings = { codec: this.#codecFor(format), format, reward: this.config.reward };
    // Such a back end prefills long chunks, so one text prompt fills a device.
    const atOnce = this.backend.prefersFewShapes && this.writesText ? 1 : this.batchSize;
    return mapBatches(
      groups,
      atOnce,
      (batch) => preferencesOf(this.backend, this.transformer(), batch, settings),
    );
  }

  /** With `seeds`, a group for each example. Without, its greedy completion. */
  async #complete(examples: readonly Example[], codec: Codec, seeds?: readonly number[]): Promise<Group[]> {
    if (examples.length === 0) return [];
    const prompts = examples.map((example) => codec.prompt(example));
    const requests = examples.map((example, index) => ({
      prompt: prompts[index].tokens,
      grammar: codec.grammar(example),
    }));
    const generated = await this.#generate(requests, codec.stopTokens, seeds);
    return examples.map((example, index) => ({
      example,
      prompt: prompts[index],
      completions: generated[index].map((completion) => {
        const tokens = new Int32Array(completion.tokens);
        return { ...codec.read(example, tokens), tokens, logProbs: new Float32Array(completion.logProbs) };
      }),
    }));
  }

  #generate(
    requests: readonly Prompted[],
    stopTokens: ReadonlySet<number>,
    seeds?: readonly number[],
  ): Promise<(readonly Generated[])[]> {
    const { backend, config: { rollout } } = this;
    const [temperature, topP] = seeds ? [rollout.temperature, rollout.top_p] : [1, 0];
    const settings = { temperature, maxTokens: rollout.max_tokens, stopTokens };
    if (backend.fuse) {
      const seeded = requests.map((request, index) => ({
        ...request,
        randoms: seeds ? groupRandoms(seeds[index], rollout) : [new Random()],
      }));
      const slots = rollout.concurrent_prompts ?? this.batchSize;
      return generateInSlots(backend, this.transformer(), seeded, { ...settings, topP, slots });
    }
    const sampled = requests.map((request, index) => ({
      ...request,
      samplers: seeds ? groupSamplers(seeds[index], rollout) : [argmax],
    }));
    return generate(backend, this.transformer(), sampled, { ...settings, shrinksBatch: this.writesText });
  }

  #codecFor(format: Format): Codec {
    const { config } = this.spec;
    const prompt = { ...config.prompt, format };
    return this.#codecs.getOrInsertComputed(format, () => this.decoder.codec({ ...config, prompt }));
  }

  override [Symbol.dispose](): void {
    this.frozen?.[Symbol.dispose]();
    super[Symbol.dispose]();
  }
}
