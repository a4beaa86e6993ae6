import type { DeviceTensor, HostData, Shape } from "../backend.ts";
import { addressOf } from "../native.ts";
import { checkFilled, checkWrite, elementCount, storedTypeOf } from "../shape.ts";
import { ELEMENT_TYPES } from "../trace/graph.ts";
import { type Handle, mainMemory, ort } from "./library.ts";

const ARRAYS = { float32: Float32Array, int32: Int32Array, float16: Float16Array } as const;
export type StoredType = keyof typeof ARRAYS;

/** A tensor's type and shape, in the forms that running a graph needs, worked out once. */
export class Signature {
  readonly text: string;
  readonly bytes: number;
  readonly #lengths: BigInt64Array;

  constructor(readonly type: StoredType, readonly shape: Shape) {
    this.text = `${type}[${shape}]`;
    this.bytes = elementCount(shape) * ARRAYS[type].BYTES_PER_ELEMENT;
    this.#lengths = BigInt64Array.from(shape, BigInt);
  }

  /** An ONNX Runtime value over memory that it does not own. */
  valueAt(address: bigint): Handle {
    const { bytes, shape, type } = this;
    return ort.createTensorWithData(
      mainMemory,
      address,
      bytes,
      this.#lengths,
      shape.length,
      ELEMENT_TYPES[type],
    );
  }
}

/** Values in main memory: an uploaded array, or an output in ONNX Runtime's arena. Neither is ever copied. */
export class CpuTensor implements DeviceTensor {
  #values: readonly Handle[] = [];
  #data?: HostData;
  /** Its owner until it is disposed, and each queued program that reads or writes it. */
  #holders = 1;

  constructor(readonly signature: Signature, readonly live: Set<CpuTensor>) {
    live.add(this);
  }

  static over(data: HostData, shape: Shape, live: Set<CpuTensor>): CpuTensor {
    checkFilled(data.length, shape);
    // Vector sums start at the first aligned value, so another alignment would round differently.
    const aligned = data.byteOffset % 16 === 0 ? data : data.slice();
    const signature = new Signature(storedTypeOf(data), [...shape]);
    const tensor = new CpuTensor(signature, live);
    tensor.receive([signature.valueAt(addressOf(aligned as Int32Array<ArrayBuffer>))]);
    tensor.#data = aligned;
    return tensor;
  }

  /** `values` are released with the tensor. The last has its shape; one before it may own its memory. */
  receive(values: readonly Handle[]): void {
    this.#values = values;
  }

  get isComputed(): boolean {
    return this.#values.length > 0;
  }

  get shape(): Shape {
    return this.signature.shape;
  }

  get value(): Handle {
    if (!this.isComputed) throw new Error("A tensor has no values, since its program failed.");
    return this.#values[this.#values.length - 1];
  }

  /** The tensor's own memory, valid until it is disposed. */
  get data(): HostData {
    if (this.#data) return this.#data;
    const { bytes, type } = this.signature;
    const address = Deno.UnsafePointer.create(ort.getTensorData(this.value));
    const memory = bytes > 0 ? Deno.UnsafePointerView.getArrayBuffer(address!, bytes) : new ArrayBuffer(0);
    return this.#data = new ARRAYS[type](memory);
  }

  /** See `Backend.write`. */
  write(source: CpuTensor, axis: number, offset: number): void {
    checkWrite(this.shape, source.shape, axis, offset);
    const inner = elementCount(this.shape.slice(axis + 1));
    const [run, stride] = [source.shape[axis] * inner, this.shape[axis] * inner];
    const [from, to] = [source.data, this.data];
    for (let start = 0, place = offset * inner; start < from.length; start += run, place += stride) {
      to.set(from.subarray(start, start + run), place);
    }
  }

  retain(): void {
    this.#holders++;
  }

  release(): void {
    if (--this.#holders > 0) return;
    for (const value of this.#values) ort.releaseValue(value);
    this.#values = [];
    this.#data = undefined;
  }

  [Symbol.dispose](): void {
    if (this.live.delete(this)) this.release();
  }
}
