import type { Backend } from "../compute/backend.ts";
import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Example } from "../ranking/example.ts";
import type { Group } from "./group.ts";
import { writeModelFolder } from "./model_folder.ts";
import { Parameters } from "./parameters.ts";
import { decodeSafetensors, encodeSafetensors, type HostTensor, type TensorSource } from "./safetensors.ts";
import { checkShapes, generatedSource } from "./sources.ts";
import type { PolicySpec } from "./spec.ts";

/** A model on a device: it writes completions, and gives and takes its trainable weights. Calls must not overlap. */
export abstract class Policy implements Disposable {
  #trainable: Parameters;

  protected constructor(readonly spec: PolicySpec, readonly backend: Backend, trainable: Parameters) {
    this.#trainable = trainable;
  }

  /** How many examples it decodes greedily as one batch. */
  abstract readonly batchSize: number;

  /** A group for each prompt. The result depends only on the list and the weights. */
  abstract sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]>;

  /** The likeliest completion of each example, token by token, as a group of one. */
  abstract greedy(examples: readonly Example[], options?: { format?: Format }): Promise<Group[]>;

  /**
   * How much the model prefers each candidate, given what {@link greedy} wrote; higher is better. It orders the
   * candidates that the answer leaves out. The pointer policy gives the log-odds that a candidate is relevant.
   * @param options Those that `greedy` was given.
   */
  abstract preferences(groups: readonly Group[], options?: { format?: Format }): Promise<Float32Array[]>;

  /** A score for each candidate from what pretraining taught, with no completion written. */
  abstract scorePools(examples: readonly Example[]): Promise<Float32Array[]>;

  get config(): Config {
    return this.spec.config;
  }

  get trainable(): Parameters {
    return this.#trainable;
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

  /** Writes a folder that `loadPolicy` opens. */
  save(dir: string): Promise<void> {
    return writeModelFolder(dir, this.spec, this.#trainable.lazy());
  }

  [Symbol.dispose](): void {
    this.#trainable[Symbol.dispose]();
  }
}
