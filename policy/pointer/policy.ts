import { mapBatches } from "../../base/batches.ts";
import { range } from "../../base/lists.ts";
import type { Backend } from "../../compute/backend.ts";
import type { Format } from "../../configs/schema/prompt.ts";
import type { Example } from "../../ranking/example.ts";
import type { Group } from "../group.ts";
import type { SavedModel } from "../model_folder.ts";
import { Tape } from "../nn/autodiff/tape.ts";
import { Parameters } from "../nn/parameters.ts";
import { argmax, groupSamplers, type Sampler } from "../nn/sampling/draw.ts";
import { checkShapes } from "../nn/sources.ts";
import { type GreedyOptions, Policy } from "../policy.ts";
import type { PolicySpec } from "../spec.ts";
import { type NetworkSettings, PoolBatch, type State } from "./batch.ts";
import type { Features } from "./features.ts";
import { withFields } from "./fields.ts";
import type { FirstStage } from "./first_stage.ts";
import { generate } from "./generate.ts";
import { PointerGrammar, STOP } from "./grammar.ts";
import { LogitCache } from "./logits.ts";
import { HEADS, initialPointer, pointerShapes } from "./network.ts";

/** A small network that points at one candidate after another, from features that a frozen first stage computes. */
export class PointerPolicy extends Policy {
  readonly batchSize = 32;

  private constructor(
    spec: PolicySpec,
    trainable: Parameters,
    readonly features: Features,
    private readonly firstStage: FirstStage,
  ) {
    super(spec, trainable);
  }

  /** A saved policy, or without `trained` the one that a run starts from. It takes ownership of `firstStage`. */
  static async open(
    { spec, trained, place }: Pick<SavedModel, "spec"> & Partial<SavedModel>,
    firstStage: FirstStage,
    backend: Backend,
  ): Promise<PointerPolicy> {
    const features = withFields(firstStage.features, spec.pointer?.fields ?? []);
    const shapes = pointerShapes(features.sizes, spec.config.model.width);
    if (trained) checkShapes(trained.shapes, shapes, `${place} does not match its settings`);
    const weights = await Parameters.load(
      backend,
      shapes,
      trained ?? initialPointer(shapes, spec.config.seed),
    );
    return new PointerPolicy(spec, weights, features, firstStage);
  }

  override get retrieves(): boolean {
    return this.firstStage.retrieves ?? false;
  }

  get network(): NetworkSettings {
    return { weights: this.trainable.parts, sizes: this.features.sizes };
  }

  grammar(example: Example, format: Format = this.config.prompt.format): PointerGrammar {
    return new PointerGrammar(example, this.config.reward, format);
  }

  sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]> {
    const { rollout, prompt } = this.config;
    const samplers = (index: number): Sampler[] => groupSamplers(prompts[index].seed, rollout);
    const examples = prompts.map(({ example }) => example);
    return this.#complete(examples, prompt.format, rollout.temperature, samplers);
  }

  greedy(examples: readonly Example[], { format, minPoolSize }: GreedyOptions = {}): Promise<Group[]> {
    return mapBatches(examples, this.batchSize, async (batch) => {
      const encoded = await this.firstStage.encode(batch, minPoolSize);
      return this.#complete(encoded, format, 1, () => [argmax]);
    });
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
  scorePools(examples: readonly Example[]): Promise<Float32Array[]> {
    const empty: State = [];
    return this.#relevance(examples.map((example) => ({ example, stateOf: () => empty })));
  }

  unknownItems(example: Example): number {
    return this.firstStage.unknownItems(example);
  }

  override [Symbol.dispose](): void {
    this.firstStage[Symbol.dispose]();
    super[Symbol.dispose]();
  }

  async #complete(
    given: readonly Example[],
    format: Format | undefined,
    temperature: number,
    samplers: (index: number) => Sampler[],
  ): Promise<Group[]> {
    if (given.length === 0) return [];
    const examples = await this.firstStage.encode(given);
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
      const examples = await this.firstStage.encode(batch.map(({ example }) => example));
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
