import { join } from "node:path";
import { mapBatches, range } from "../../base/lists.ts";
import type { Backend } from "../../compute/backend.ts";
import type { Format } from "../../configs/schema/prompt.ts";
import type { Example } from "../../ranking/example.ts";
import type { Group } from "../group.ts";
import type { OpenOptions } from "../kind.ts";
import { Tape } from "../nn/autodiff/tape.ts";
import { copyEncoderFolder } from "../nn/encoder/folder.ts";
import { Parameters } from "../nn/parameters.ts";
import { argmax, groupSamplers, type Sampler } from "../nn/sampling/draw.ts";
import { checkShapes } from "../nn/sources.ts";
import { type GreedyOptions, Policy, readNetwork, writeNetwork } from "../policy.ts";
import type { Base, SavedModel } from "../spec.ts";
import type { StageLosses } from "../training/stage_losses.ts";
import { type NetworkSettings, PoolBatch, type State } from "./batch.ts";
import type { FeatureExtractor, Features } from "./features.ts";
import { withFields } from "./fields.ts";
import { generate } from "./generate.ts";
import { PointerGrammar, STOP } from "./grammar.ts";
import { LogitCache } from "./logits.ts";
import { PointerLosses } from "./losses.ts";
import { HEADS, initialPointer, pointerShapes } from "./network.ts";
import type { PointerSpec } from "./spec.ts";

const ENCODER = "encoder";

/** A small network that points at one candidate after another, from features that frozen models compute. */
export class PointerPolicy extends Policy<PointerSpec> {
  readonly batchSize = 32;
  override readonly isCalibrated = true;
  override readonly retrieves: boolean;

  private constructor(
    spec: PointerSpec,
    trainable: Parameters,
    readonly features: Features,
    private readonly extractor: FeatureExtractor,
  ) {
    super(spec, trainable);
    this.retrieves = extractor.retrieves ?? false;
  }

  /** It takes ownership of `extractor`. */
  static async open(
    spec: PointerSpec,
    extractor: FeatureExtractor,
    backend: Backend,
    { saved }: OpenOptions,
  ): Promise<PointerPolicy> {
    const features = withFields(extractor.features, spec.fields);
    const shapes = pointerShapes(features.sizes, spec.config.model.width);
    const source = saved ? await readNetwork(saved.dir) : initialPointer(shapes, spec.config.seed);
    checkShapes(source.shapes, shapes, `${saved?.place} does not match its settings`);
    return new PointerPolicy(spec, await Parameters.load(backend, shapes, source), features, extractor);
  }

  losses(): StageLosses {
    return new PointerLosses(this);
  }

  async load({ dir, place }: SavedModel): Promise<void> {
    await this.loadWeights(await readNetwork(dir), `The weights in ${place}`);
  }

  /** With a copy of its encoder, so that the folder needs no other files. */
  protected async write(dir: string): Promise<Base | undefined> {
    const { base, config } = this.spec;
    await writeNetwork(dir, this.trainable, { model_type: "fgrpo-pointer", width: config.model.width });
    if (base) await copyEncoderFolder(base.folder, join(dir, ENCODER));
    return base && { ...base, folder: ENCODER };
  }

  get network(): NetworkSettings {
    return { weights: this.trainable.parts, sizes: this.features.sizes };
  }

  grammar(example: Example, format: Format = this.config.prompt.format): PointerGrammar {
    return new PointerGrammar(example, this.config, format);
  }

  sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]> {
    const { rollout, prompt } = this.config;
    const samplers = (index: number): Sampler[] => groupSamplers(prompts[index].seed, rollout);
    const examples = prompts.map(({ example }) => example);
    return this.#complete(examples, prompt.format, rollout.temperature, samplers);
  }

  greedy(examples: readonly Example[], { format }: GreedyOptions = {}): Promise<Group[]> {
    return mapBatches(examples, this.batchSize, (batch) => this.#complete(batch, format, 1, () => [argmax]));
  }

  override pools(examples: readonly Example[], minPoolSize?: number): Promise<readonly Example[]> {
    return this.extractor.pools?.(examples, minPoolSize) ?? super.pools(examples);
  }

  /** A pick is scored given the picks before it, and every other candidate given all picks. */
  preferences(groups: readonly Group[]): Promise<Float32Array[]> {
    return this.#relevance(groups.map(({ example, completions: [{ tokens }] }) => {
      const picks = [...new Set(tokens)].filter((token) => token !== STOP);
      const stateOf = (token: number): State =>
        picks.includes(token) ? picks.slice(0, picks.indexOf(token)) : picks;
      return { example, stateOf };
    }));
  }

  /** Each candidate's log-odds of being relevant, by itself. */
  override scorePools(examples: readonly Example[]): Promise<Float32Array[]> {
    const empty: State = [];
    return this.#relevance(examples.map((example) => ({ example, stateOf: () => empty })));
  }

  override unknownItems(example: Example): number {
    return this.extractor.unknownItems?.(example) ?? 0;
  }

  override [Symbol.dispose](): void {
    this.extractor[Symbol.dispose]();
    super[Symbol.dispose]();
  }

  async #complete(
    given: readonly Example[],
    format: Format | undefined,
    temperature: number,
    samplers: (index: number) => Sampler[],
  ): Promise<Group[]> {
    if (given.length === 0) return [];
    const examples = await this.extractor.encode(given);
    using tape = new Tape(this.backend);
    const requests = examples.map((example, i) => ({
      grammar: this.grammar(example, format),
      samplers: samplers(i),
    }));
    const completions = await generate(await this.#cache(tape, examples), requests, temperature);
    return examples.map((example, index) => ({
      example,
      prompt: {
        tokens: new Int32Array(),
        shortened: example.candidates.some(({ encoding }) => encoding?.truncated),
      },
      completions: completions[index],
    }));
  }

  #relevance(
    requests: readonly { example: Example; stateOf(token: number): State }[],
  ): Promise<Float32Array[]> {
    return mapBatches(requests, this.batchSize, async (batch) => {
      using tape = new Tape(this.backend);
      const examples = await this.extractor.encode(batch.map(({ example }) => example));
      const cache = await this.#cache(tape, examples);
      return await cache.logits(batch.map(({ example, stateOf }, pool) => ({
        pool,
        options: range(example.candidates.length)
          .map((token) => ({ state: stateOf(token), token, head: HEADS.relevance, bias: 0 })),
      })));
    });
  }

  async #cache(tape: Tape, examples: readonly Example[]): Promise<LogitCache> {
    const pools = examples.map((example) => this.features.of(example));
    return new LogitCache(tape, await PoolBatch.embed(tape, pools, this.network));
  }
}
