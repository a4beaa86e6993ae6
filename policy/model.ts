import type { Backend } from "../compute/backend.ts";
import { Parameters } from "./parameters.ts";
import { decodeSafetensors, encodeSafetensors, type HostTensor, type TensorSource } from "./safetensors.ts";
import { checkShapes, generatedSource } from "./sources.ts";

/** Trainable weights on a device, which can be given out and replaced whole. Calls must not overlap. */
export class Model implements Disposable {
  readonly backend: Backend;
  #trainable: Parameters;

  constructor(trainable: Parameters) {
    this.backend = trainable.backend;
    this.#trainable = trainable;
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

  [Symbol.dispose](): void {
    this.#trainable[Symbol.dispose]();
  }
}
