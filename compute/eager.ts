import type { Tensor } from "@tensorflow/tfjs";
import { mapValues } from "../base/lists.ts";
import {
  type Backend,
  type DeviceTensor,
  type DeviceTensors,
  type HostData,
  LiveTensors,
  type Program,
  type Shape,
  type Tensors,
} from "./backend.ts";
import { checkWrite } from "./shape.ts";
import { tf } from "./tfjs.ts";

export interface EagerOptions {
  /** The name under which the kernels are registered with TensorFlow.js. */
  readonly kernels: string;
  /** Default: the same as `kernels`. */
  readonly name?: string;
  /** Default: `"CPU"`. */
  readonly device?: string;
  /** Default: 2 GiB, less one value. */
  readonly maxTensorBytes?: number;
}

/** A handle whose tensor can be replaced, since TensorFlow.js never changes one in place. */
class EagerTensor implements DeviceTensor {
  readonly shape: Shape;

  constructor(public value: Tensor, private readonly live: Set<DeviceTensor>) {
    this.shape = value.shape;
    live.add(this);
  }

  [Symbol.dispose](): void {
    if (this.live.delete(this)) this.value.dispose();
  }
}

/** Runs programs one operation at a time, on any TensorFlow.js back end that has been initialised. */
export class EagerBackend implements Backend {
  readonly name: string;
  readonly device: string;
  readonly maxTensorBytes: number;
  readonly prefersSmallBlocks = false;
  readonly prefersFewShapes = false;
  readonly #kernels: string;
  readonly #live = new LiveTensors<EagerTensor>();

  constructor({ kernels, name = kernels, device = "CPU", maxTensorBytes = 2 ** 31 - 4 }: EagerOptions) {
    this.#kernels = kernels;
    this.name = name;
    this.device = device;
    this.maxTensorBytes = maxTensorBytes;
  }

  get liveTensors(): number {
    return this.#live.size;
  }

  upload(data: HostData, shape: Shape): DeviceTensor {
    const values = data instanceof Float16Array ? new Float32Array(data) : data;
    const value = this.#evaluate(() => {
      const tensor = tf.tensor(values, [...shape]);
      this.moveToDevice(tensor);
      return tensor;
    });
    return new EagerTensor(value, this.#live);
  }

  async download(tensor: DeviceTensor): Promise<Float32Array> {
    return await this.read(this.#live.own(tensor).value);
  }

  // deno-lint-ignore require-await -- a program that throws must reject, as it does on every back end
  async run<Settings, Inputs, Outputs extends Tensors>(
    program: Program<Settings, Inputs, Outputs>,
    inputs: DeviceTensors,
    settings: Settings,
  ): Promise<DeviceTensors<Outputs>> {
    const values = mapValues(inputs, (input) => this.#live.own(input).value);
    // A clone shares its memory, and lets an output be disposed even if it is an input or another output.
    const outputs = this.#evaluate(() =>
      mapValues(program(values as Inputs, settings), (output) => tf.clone(output))
    );
    return mapValues(outputs, (output) => new EagerTensor(output, this.#live)) as DeviceTensors<Outputs>;
  }

  // deno-lint-ignore require-await -- as for `run`
  async write(target: DeviceTensor, source: DeviceTensor, axis: number, offset: number): Promise<void> {
    const [before, part] = [this.#live.own(target).value, this.#live.own(source).value];
    checkWrite(before.shape, part.shape, axis, offset);
    if (part.size === 0) return;
    this.#live.own(target).value = this.#evaluate(() => this.splice(before, part, axis, offset));
    before.dispose();
  }

  [Symbol.asyncDispose](): Promise<void> {
    for (const tensor of this.#live) tensor[Symbol.dispose]();
    return Promise.resolve();
  }

  /** Moves an uploaded tensor to the device, for a back end that does not do so by itself. */
  protected moveToDevice(_tensor: Tensor): void {}

  /** A tensor to take the place of `whole`, with `part` in it. */
  protected splice(whole: Tensor, part: Tensor, axis: number, offset: number): Tensor {
    const between = (start: number, end: number): Tensor[] => {
      const corner = whole.shape.map(() => 0).with(axis, start);
      return start === end ? [] : [tf.slice(whole, corner, whole.shape.with(axis, end - start))];
    };
    return tf.concat(
      [...between(0, offset), part, ...between(offset + part.shape[axis], whole.shape[axis])],
      axis,
    );
  }

  protected async read(tensor: Tensor): Promise<Float32Array> {
    return new Float32Array(await tensor.data());
  }

  /** TensorFlow.js has one current back end a thread, and other back ends in this thread set it too. */
  #evaluate<Result extends Tensor | Record<string, Tensor>>(work: () => Result): Result {
    // For a back end that is already initialised, the switch is over before `setBackend` returns.
    if (tf.getBackend() !== this.#kernels) void tf.setBackend(this.#kernels);
    return tf.tidy(work);
  }
}

/** Initialises the TensorFlow.js back end `options.kernels`, whose package must have been imported. */
export async function openEagerBackend(options: EagerOptions): Promise<Backend> {
  if (!await tf.setBackend(options.kernels)) {
    throw new Error(`TensorFlow.js could not start its back end "${options.kernels}".`);
  }
  return new EagerBackend(options);
}
