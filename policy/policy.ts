import { chunks, range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Backend, Shape } from "../compute/backend.ts";
import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Example } from "../ranking/example.ts";
import { byScore } from "../ranking/order.ts";
import type { Codec } from "./codec.ts";
import type { Group } from "./group.ts";
import type { Catalogue } from "./items/catalogue.ts";
import { nextItemChances } from "./items/scorer.ts";
import { readModelFolder, writeModelFolder } from "./model_folder.ts";
import { Parameters } from "./parameters.ts";
import { decodeSafetensors, encodeSafetensors, type HostTensor, type TensorSource } from "./safetensors.ts";
import { draw, likeliest } from "./sampling/draw.ts";
import { type Chooser, generate } from "./sampling/generate.ts";
import { checkShapes, generatedSource, initialWeights } from "./sources.ts";
import { type BaseModel, openBaseModel, type PolicySpec } from "./spec.ts";
import { adapterShapes, weightShapes } from "./transformer/shapes.ts";
import { Transformer } from "./transformer/transformer.ts";

/** How many examples are decoded greedily as one batch. */
export const GREEDY_BATCH = { item: 128, pretrained: 8 };

const NO_WEIGHTS: ReadonlyMap<string, Shape> = new Map();

/** A model on a device: it writes completions, and gives and takes its trainable weights. Calls must not overlap. */
export class Policy implements Disposable {
  readonly codec: Codec;
  #trainable: Parameters;
  readonly #codecs = new Map<Format, Codec>();

  private constructor(
    readonly spec: PolicySpec,
    readonly backend: Backend,
    private readonly base: BaseModel,
    private readonly frozen: Parameters,
    trainable: Parameters,
  ) {
    this.#trainable = trainable;
    this.codec = this.#codecFor(spec.config.prompt.format);
  }

  /** The policy that a run starts from. Equal specs give equal weights. */
  static open(spec: PolicySpec, backend: Backend): Promise<Policy> {
    return Policy.#build(spec, backend, { frozen: spec.config.lora.rank > 0 });
  }

  /** A saved model, or a Hugging Face folder as published, to rank with. */
  static async load(dir: string, backend: Backend): Promise<Policy> {
    const { spec, trained } = await readModelFolder(dir);
    return Policy.#build(spec, backend, { frozen: spec.folder !== undefined, trained, place: dir });
  }

  static async #build(
    spec: PolicySpec,
    backend: Backend,
    options: { frozen: boolean; trained?: TensorSource; place?: string },
  ): Promise<Policy> {
    const { lora, seed } = spec.config;
    const base = await openBaseModel(spec);
    const own = weightShapes(base.architecture);
    const start = base.tensors ?? initialWeights(own, seed);
    const shapes = lora.rank > 0 ? adapterShapes(base.architecture, lora) : options.frozen ? NO_WEIGHTS : own;
    const source = options.trained ?? (lora.rank > 0 ? initialWeights(shapes, seed) : start);
    if (options.trained) checkShapes(source.shapes, shapes, `${options.place} does not match its settings`);

    using stack = new DisposableStack();
    const trainable = stack.use(await Parameters.load(backend, shapes, source));
    const frozen = stack.use(
      await Parameters.load(backend, options.frozen ? own : NO_WEIGHTS, start, { keep16: true }),
    );
    const policy = new Policy(spec, backend, base, frozen, trainable);
    stack.move();
    return policy;
  }

  get config(): Config {
    return this.spec.config;
  }

  get trainable(): Parameters {
    return this.#trainable;
  }

  /** The item model's tokens. */
  get catalogue(): Catalogue {
    if (!this.base.catalogue) throw new Error("Only the item model predicts next items.");
    return this.base.catalogue;
  }

  /** The model with `trainable` as its trainable weights; with `null`, the frozen base alone. */
  transformer(trainable: Parameters | null = this.#trainable): Transformer {
    const { rank, alpha } = this.config.lora;
    const weights = { ...this.frozen.parts, ...trainable?.parts };
    return new Transformer(this.base.architecture, weights, rank > 0 ? alpha / rank : 0);
  }

  /** A group for each prompt. The result depends only on the list and the weights. */
  sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]> {
    const { group_size, temperature, top_p } = this.config.rollout;
    const choosers = (index: number): Chooser[] =>
      range(group_size).map((completion) => {
        const random = new Random(prompts[index].seed, completion);
        return (probabilities) => draw(probabilities, top_p, random);
      });
    return this.#complete(prompts.map(({ example }) => example), this.codec, temperature, choosers);
  }

  /** The likeliest completion of each example, token by token, as a group of one. */
  async greedy(examples: readonly Example[], options: { format?: Format } = {}): Promise<Group[]> {
    const codec = this.#codecFor(options.format ?? this.config.prompt.format);
    const groups: Group[] = [];
    for (const batch of chunks(examples, GREEDY_BATCH[this.base.catalogue ? "item" : "pretrained"])) {
      groups.push(...await this.#complete(batch, codec, 1, () => [likeliest]));
    }
    return groups;
  }

  /** Each pool, best first, by the item model as a plain next-item scorer. */
  async scorePools(examples: readonly Example[]): Promise<string[][]> {
    const rankings: string[][] = [];
    for (const batch of chunks(examples, GREEDY_BATCH.item)) {
      const chances = await nextItemChances(this.backend, this.transformer(), this.catalogue, batch);
      rankings.push(...batch.map((example, index) => byScore(example, chances[index])));
    }
    return rankings;
  }

  /** The trainable weights, as a safetensors file. */
  async exportWeights(): Promise<Uint8Array> {
    const tensors: Record<string, HostTensor> = {};
    for (const { name, shape, load } of this.#trainable.lazy()) tensors[name] = { shape, data: await load() };
    return encodeSafetensors(tensors);
  }

  /** The reverse of {@link exportWeights}. */
  importWeights(bytes: Uint8Array): Promise<void> {
    const place = "The weights received";
    const tensors = decodeSafetensors(bytes, place);
    const shapes = new Map(Object.entries(tensors).map(([name, { shape }]) => [name, shape]));
    return this.loadWeights(generatedSource(shapes, (name) => tensors[name].data), place);
  }

  /** Replaces all the trainable weights or, on an error that names `place`, none. */
  async loadWeights(source: TensorSource, place: string): Promise<void> {
    const { shapes } = this.#trainable;
    checkShapes(source.shapes, shapes, `${place} cannot be this model's`);
    const loaded = await Parameters.load(this.backend, shapes, source);
    this.#trainable[Symbol.dispose]();
    this.#trainable = loaded;
  }

  /** Writes a folder that {@link Policy.load} opens. */
  save(dir: string): Promise<void> {
    return writeModelFolder(dir, this.spec, this.#trainable.lazy());
  }

  async #complete(
    examples: readonly Example[],
    codec: Codec,
    temperature: number,
    choosers: (index: number) => Chooser[],
  ): Promise<Group[]> {
    if (examples.length === 0) return [];
    const prompts = examples.map((example) => codec.prompt(example));
    const requests = examples.map((example, index) => ({
      prompt: prompts[index].tokens,
      grammar: codec.grammar(example),
      choosers: choosers(index),
    }));
    const settings = { temperature, maxTokens: this.config.rollout.max_tokens, stopTokens: codec.stopTokens };
    const generated = await generate(this.backend, this.transformer(), requests, settings);
    return examples.map((example, index) => ({
      example,
      prompt: prompts[index],
      completions: generated[index].map((completion) => {
        const tokens = new Int32Array(completion.tokens);
        return { ...codec.read(example, tokens), tokens, logProbs: new Float32Array(completion.logProbs) };
      }),
    }));
  }

  #codecFor(format: Format): Codec {
    const { config } = this.spec;
    const codec = this.#codecs.get(format) ??
      this.base.codec({ ...config, prompt: { ...config.prompt, format } });
    this.#codecs.set(format, codec);
    return codec;
  }

  [Symbol.dispose](): void {
    this.frozen[Symbol.dispose]();
    this.#trainable[Symbol.dispose]();
  }
}
