import { chunks } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Backend, Shape } from "../compute/backend.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Example } from "../ranking/example.ts";
import type { TensorSource } from "../storage/safetensors/file.ts";
import type { Codec } from "./codec.ts";
import type { Group } from "./group.ts";
import type { Catalogue } from "./item/catalogue.ts";
import { nextItemChances } from "./item/scorer.ts";
import type { SavedModel } from "./model_folder.ts";
import { Parameters } from "./nn/parameters.ts";
import { generateInSlots } from "./nn/sampling/continuous_batching.ts";
import { argmax, groupRandoms, groupSamplers } from "./nn/sampling/draw.ts";
import { generate } from "./nn/sampling/generate.ts";
import { preferencesOf } from "./nn/sampling/preferences.ts";
import type { Generated, Prompted } from "./nn/sampling/sequence.ts";
import { checkShapes, initialWeights } from "./nn/sources.ts";
import { adapterShapes, weightShapes } from "./nn/transformer/shapes.ts";
import { Transformer } from "./nn/transformer/transformer.ts";
import { type GreedyOptions, Policy } from "./policy.ts";
import { type BaseModel, openBaseModel, type PolicySpec, trainsWholeLanguageModel } from "./spec.ts";

/** How many examples are decoded greedily as one batch, and the default of `rollout.concurrent_prompts`. */
export const GREEDY_BATCH = { item: 128, pretrained: 8 };

const NO_WEIGHTS: ReadonlyMap<string, Shape> = new Map();

/** The item model or a language model: a decoder-only transformer that writes its completion token by token. */
export class TransformerPolicy extends Policy {
  readonly codec: Codec;
  readonly batchSize: number;
  readonly #codecs = new Map<Format, Codec>();

  private constructor(
    spec: PolicySpec,
    readonly base: BaseModel,
    private readonly frozen: Parameters,
    trainable: Parameters,
  ) {
    super(spec, trainable);
    this.codec = this.#codecFor(spec.config.prompt.format);
    this.batchSize = GREEDY_BATCH[base.catalogue ? "item" : "pretrained"];
  }

  /**
   * The policy that a run starts from. Equal specs give equal weights.
   * @param options.training False if its weights are only ever replaced. They may then be held in bfloat16.
   */
  static open(spec: PolicySpec, backend: Backend, { training = true } = {}): Promise<TransformerPolicy> {
    const isRounded = !training && backend.bfloat16 !== undefined && trainsWholeLanguageModel(spec);
    return TransformerPolicy.#build(spec, backend, { frozen: spec.config.lora.rank > 0, isRounded });
  }

  static restore({ spec, trained, place }: SavedModel, backend: Backend): Promise<TransformerPolicy> {
    return TransformerPolicy.#build(spec, backend, { frozen: spec.folder !== undefined, trained, place });
  }

  static async #build(
    spec: PolicySpec,
    backend: Backend,
    options: { frozen: boolean; isRounded?: boolean; trained?: TensorSource; place?: string },
  ): Promise<TransformerPolicy> {
    const { lora, seed } = spec.config;
    const base = await openBaseModel(spec);
    const own = weightShapes(base.architecture);
    const start = base.tensors ?? initialWeights(own, seed);
    const shapes = lora.rank > 0 ? adapterShapes(base.architecture, lora) : options.frozen ? NO_WEIGHTS : own;
    const source = options.trained ?? (lora.rank > 0 ? initialWeights(shapes, seed) : start);
    if (options.trained) checkShapes(source.shapes, shapes, `${options.place} does not match its settings`);

    using stack = new DisposableStack();
    const trainable = stack.use(
      await Parameters.load(backend, shapes, source, { keep16: options.isRounded }),
    );
    const frozen = stack.use(
      await Parameters.load(backend, options.frozen ? own : NO_WEIGHTS, start, { keep16: true }),
    );
    const policy = new TransformerPolicy(spec, base, frozen, trainable);
    stack.move();
    return policy;
  }

  /** The item model's tokens. */
  get catalogue(): Catalogue {
    if (!this.base.catalogue) throw new Error("Only the item model predicts next items.");
    return this.base.catalogue;
  }

  /** The model with `trainable` as its trainable weights; with `null`, the frozen base alone. */
  transformer(trainable: Parameters | null = this.trainable): Transformer {
    const { rank, alpha } = this.config.lora;
    const weights = { ...this.frozen.parts, ...trainable?.parts };
    return new Transformer(this.base.architecture, weights, rank > 0 ? alpha / rank : 0);
  }

  sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]> {
    return this.#complete(prompts.map(({ example }) => example), this.codec, prompts.map(({ seed }) => seed));
  }

  async greedy(examples: readonly Example[], options: GreedyOptions = {}): Promise<Group[]> {
    const codec = this.#codecFor(options.format ?? this.config.prompt.format);
    const groups: Group[] = [];
    for (const batch of this.backend.fuse ? [examples] : chunks(examples, this.batchSize)) {
      groups.push(...await this.#complete(batch, codec));
    }
    return groups;
  }

  async preferences(groups: readonly Group[], options: { format?: Format } = {}): Promise<Float32Array[]> {
    const { format = this.config.prompt.format } = options;
    const settings = { codec: this.#codecFor(format), format, reward: this.config.reward };
    const preferences: Float32Array[] = [];
    // In chunks as long as that back end's, one prompt fills a device.
    const atOnce = this.backend.prefersFewShapes && !this.base.catalogue ? 1 : this.batchSize;
    for (const batch of chunks(groups, atOnce)) {
      preferences.push(...await preferencesOf(this.backend, this.transformer(), batch, settings));
    }
    return preferences;
  }

  /** Each candidate's chance of being the next item, by the item model. */
  async scorePools(examples: readonly Example[]): Promise<Float32Array[]> {
    const chances: Float32Array[] = [];
    for (const batch of chunks(examples, this.batchSize)) {
      chances.push(...await nextItemChances(this.backend, this.transformer(), this.catalogue, batch));
    }
    return chances;
  }

  unknownItems({ history, candidates }: Example): number {
    const { catalogue } = this.base;
    const named = new Set([...history, ...candidates.map(({ id }) => id)]);
    return catalogue ? [...named].filter((id) => !catalogue.has(id)).length : 0;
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
    const settings = {
      temperature: seeds ? rollout.temperature : 1,
      maxTokens: rollout.max_tokens,
      stopTokens,
    };
    if (backend.fuse) {
      const randoms = (index: number): Random[] =>
        seeds ? groupRandoms(seeds[index], rollout) : [new Random()];
      return generateInSlots(
        backend,
        this.transformer(),
        requests.map((request, index) => ({ ...request, randoms: randoms(index) })),
        { ...settings, topP: seeds ? rollout.top_p : 0, slots: rollout.concurrent_prompts ?? this.batchSize },
      );
    }
    return generate(
      backend,
      this.transformer(),
      requests.map((request, index) => ({
        ...request,
        samplers: seeds ? groupSamplers(seeds[index], rollout) : [argmax],
      })),
      { ...settings, shrinksBatch: !this.base.catalogue },
    );
  }

  #codecFor(format: Format): Codec {
    const { config } = this.spec;
    const codec = this.#codecs.get(format) ??
      this.base.codec({ ...config, prompt: { ...config.prompt, format } });
    this.#codecs.set(format, codec);
    return codec;
  }

  override [Symbol.dispose](): void {
    this.frozen[Symbol.dispose]();
    super[Symbol.dispose]();
  }
}
