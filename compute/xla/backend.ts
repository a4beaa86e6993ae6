import { mapValues } from "../../base/lists.ts";
import type { Precision } from "../../configs/schema/compute.ts";
import {
  type Backend,
  type Bfloat16Storage,
  type DeviceTensor,
  type DeviceTensors,
  type HostData,
  LiveTensors,
  type Program,
  type Shape,
  type Tensors,
} from "../backend.ts";
import { widened } from "../bfloat16.ts";
import { checkFilled, checkWrite, storedTypeOf } from "../shape.ts";
import type { ElementType } from "../trace/graph.ts";
import { programKey } from "../trace/tracer.ts";
import type { Client } from "./client.ts";
import { buffersOf, Queue } from "./queue.ts";
import { roundRoutine, type Routine, tracedRoutine, writeRoutine } from "./routine.ts";
import { signatureOf } from "./signature.ts";
import { type Contents, XlaTensor } from "./tensor.ts";

const AS_FLOATS: Partial<Record<ElementType, (buffer: ArrayBufferLike) => Float32Array>> = {
  float32: (buffer) => new Float32Array(buffer),
  float16: (buffer) => new Float32Array(new Float16Array(buffer)),
  bfloat16: (buffer) => widened(new Uint16Array(buffer)),
  int32: (buffer) => new Float32Array(new Int32Array(buffer)),
};

/** Traces each program into StableHLO, and lets XLA compile and run it on all of a client's devices. */
export class XlaBackend implements Backend {
  readonly name = "xla";
  /** TensorFlow.js counts elements in 32 bits. */
  readonly maxTensorBytes = 2 ** 32;
  readonly prefersSmallBlocks = false;
  readonly prefersFewShapes = true;
  readonly bfloat16?: Bfloat16Storage;
  readonly #live = new LiveTensors<XlaTensor>();
  readonly #routines = new Map<string, Routine>();
  readonly #queue: Queue;
  /** The offsets of the queued writes, each uploaded once. */
  readonly #offsets = new Map<number, Contents>();
  /** `starting` until a fused region's first call, which flushes the calls before it. */
  #fusing: "no" | "starting" | "yes" = "no";

  /** Takes over `client`. */
  constructor(
    private readonly client: Client,
    readonly device: string,
    private readonly precision: Precision,
  ) {
    this.#queue = new Queue(client);
    if (precision !== "bfloat16") return;
    this.bfloat16 = {
      upload: (bits, shape) => this.#tensor(this.#upload(bits, "bfloat16", shape)),
      round: (tensor) => this.#round(tensor),
      download: async (tensor) => {
        using rounded = this.#live.own(tensor).signature.type === "bfloat16"
          ? undefined
          : await this.#round(tensor);
        return new Uint16Array(await this.#download(rounded ?? tensor));
      },
    };
  }

  get liveTensors(): number {
    return this.#live.size;
  }

  upload(data: HostData, shape: Shape): DeviceTensor {
    return this.#tensor(this.#upload(data, storedTypeOf(data), shape));
  }

  async download(tensor: DeviceTensor): Promise<Float32Array> {
    return AS_FLOATS[this.#live.own(tensor).signature.type]!(await this.#download(tensor));
  }

  async run<Settings, Inputs, Outputs extends Tensors>(
    program: Program<Settings, Inputs, Outputs>,
    inputs: DeviceTensors,
    settings: Settings,
  ): Promise<DeviceTensors<Outputs>> {
    const given = mapValues(inputs, (input) => this.#live.own(input).contents);
    const routine = this.#routine(
      programKey(program, given, settings),
      () => tracedRoutine(program, mapValues(given, ({ signature }) => signature), settings, this.precision),
    );
    await this.#beginCall();
    return mapValues(this.#call(routine, given), (output) => this.#tensor(output)) as DeviceTensors<Outputs>;
  }

  async write(target: DeviceTensor, source: DeviceTensor, axis: number, offset: number): Promise<void> {
    const [whole, part] = [this.#live.own(target), this.#live.own(source)];
    checkWrite(whole.shape, part.shape, axis, offset);
    const routine = this.#routine(
      `write ${whole.signature.text} ${part.signature.text} ${axis}`,
      () => writeRoutine(whole.signature, part.signature, axis),
    );
    await this.#beginCall();
    if (!this.#offsets.has(offset)) {
      this.#offsets.set(offset, this.#upload(Int32Array.of(offset), "int32", []));
    }
    const inputs = { target: whole.contents, source: part.contents, offset: this.#offsets.get(offset)! };
    whole.contents = this.#call(routine, inputs).target;
    this.#queue.release(inputs.target);
  }

  fuse(): Disposable {
    this.#fusing = "starting";
    return { [Symbol.dispose]: () => void (this.#fusing = "no") };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const tensor of this.#live) tensor[Symbol.dispose]();
    await this.#flush();
    await this.#queue[Symbol.asyncDispose]();
    this.client[Symbol.dispose]();
  }

  #upload(data: HostData | Uint16Array, type: ElementType, shape: Shape): Contents {
    checkFilled(data.length, shape);
    const signature = signatureOf(type, [...shape]);
    const bytes = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
    return { signature, buffers: this.client.upload(bytes, signature), isLive: true };
  }

  async #download(tensor: DeviceTensor): Promise<ArrayBufferLike> {
    await this.#flush();
    const { contents } = this.#live.own(tensor);
    return this.client.download(buffersOf(contents), contents.signature).buffer;
  }

  async #round(tensor: DeviceTensor): Promise<DeviceTensor> {
    const { contents: values, signature } = this.#live.own(tensor);
    const routine = this.#routine(`round ${signature.text}`, () => roundRoutine(signature));
    await this.#beginCall();
    return this.#tensor(this.#call(routine, { values }).values);
  }

  #routine(key: string, make: () => Routine): Routine {
    if (!this.#routines.has(key)) this.#routines.set(key, make());
    return this.#routines.get(key)!;
  }

  async #beginCall(): Promise<void> {
    if (this.#fusing === "yes") return;
    if (this.#fusing === "starting") this.#fusing = "yes";
    await this.#flush();
  }

  #call(routine: Routine, given: Readonly<Record<string, Contents>>): Record<string, Contents> {
    const outputs = mapValues(routine.outputs, (signature): Contents => ({ signature, isLive: true }));
    const inputs = Object.keys(routine.inputs).map((name) => given[name]);
    this.#queue.add({ routine, inputs, outputs: Object.values(outputs) });
    return outputs;
  }

  #flush(): Promise<void> {
    for (const offset of this.#offsets.values()) this.#queue.release(offset);
    this.#offsets.clear();
    return this.#queue.flush();
  }

  #tensor(contents: Contents): XlaTensor {
    const tensor = new XlaTensor(contents, this.#onDispose);
    this.#live.add(tensor);
    return tensor;
  }

  readonly #onDispose = (tensor: XlaTensor): void => {
    if (this.#live.delete(tensor)) this.#queue.release(tensor.contents);
  };
}
