import { InputError, messageOf } from "../../base/errors.ts";
import { writeAtomically } from "../../base/files.ts";
import type { Shape } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import {
  byteCount,
  decodeHeader,
  encodeHeader,
  headerEnd,
  LENGTH_BYTES,
  type Located,
  truncated,
} from "./header.ts";
import { bfloatToHalf, type Dtype, toBytes, toFloat32 } from "./numbers.ts";

/** One system call reads less than 2 GiB. */
const READ_BYTES = 1 << 26;

export interface HostTensor {
  readonly shape: Shape;
  readonly data: Float32Array | Float16Array;
}

/** A tensor whose values are fetched only when it is written. */
export interface LazyTensor {
  readonly name: string;
  readonly shape: Shape;
  load(): Promise<Float32Array>;
}

export interface ReadOptions {
  /** A BF16 or F16 tensor comes as a `Float16Array`, unless a value would overflow. Otherwise all are 32-bit. */
  readonly keep16?: boolean;
  /** Only this range of the first axis, without its end. */
  readonly rows?: readonly [start: number, end: number];
}

/** Tensors on disk, read one at a time. It holds no file open. */
export interface TensorSource {
  readonly shapes: ReadonlyMap<string, Shape>;
  read(name: string, options?: ReadOptions): Promise<HostTensor>;
}

/** A file's header, and then its tensors, each loaded only when its turn comes. */
export async function* safetensorsChunks(
  entries: readonly LazyTensor[],
  dtype: Dtype = "F32",
): AsyncIterable<Uint8Array> {
  yield encodeHeader(entries.map(({ name, shape }) => ({ name, shape, dtype })));
  for (const { name, shape, load } of entries) {
    const values = await load();
    if (values.length !== elementCount(shape)) {
      throw new Error(`${name} has ${values.length} values for shape [${shape}]`);
    }
    yield toBytes(values, dtype);
  }
}

/** Writes a file atomically, holding one tensor in memory at a time. */
export function writeSafetensors(path: string, entries: readonly LazyTensor[], dtype?: Dtype): Promise<void> {
  return writeAtomically(path, safetensorsChunks(entries, dtype));
}

/** Every tensor of `source`, to be read when its turn comes. */
export function lazyTensors(source: TensorSource): LazyTensor[] {
  const load = async (name: string): Promise<Float32Array> => (await source.read(name)).data as Float32Array;
  return [...source.shapes].map(([name, shape]) => ({ name, shape, load: () => load(name) }));
}

/** Opens the shards of one model. @throws InputError if one is missing, damaged or truncated. */
export async function openSafetensors(paths: readonly string[]): Promise<TensorSource> {
  const tensors = new Map<string, Located & { path: string }>();
  for (const path of paths) {
    for (const [name, tensor] of await readHeader(path)) {
      const twin = tensors.get(name);
      if (twin) throw new InputError(`${path} and ${twin.path} both hold ${JSON.stringify(name)}.`);
      tensors.set(name, { ...tensor, path });
    }
  }
  return {
    shapes: new Map([...tensors].map(([name, { shape }]) => [name, shape])),
    async read(name, { keep16 = false, rows } = {}): Promise<HostTensor> {
      const tensor = tensors.get(name);
      if (!tensor) throw new InputError(`${paths.join(", ")}: there is no tensor ${JSON.stringify(name)}.`);
      const part = rows ? sliceRows(tensor, rows) : tensor;
      return { shape: part.shape, data: await readValues(tensor.path, part, keep16) };
    },
  };
}

async function readHeader(path: string): Promise<Map<string, Located>> {
  try {
    const { size } = await Deno.stat(path);
    const start = await readBytes(path, 0, Math.min(size, LENGTH_BYTES));
    return decodeHeader(await readBytes(path, 0, headerEnd(start, size, path)), size, path);
  } catch (error) {
    if (error instanceof InputError) throw error;
    const cause = error instanceof Deno.errors.NotFound ? "there is no such file" : messageOf(error);
    throw new InputError(`Cannot read ${path}: ${cause}.`);
  }
}

function sliceRows({ dtype, shape, offset }: Located, [start, end]: readonly [number, number]): Located {
  const [rows, ...rest] = shape;
  if (!(0 <= start && start <= end && end <= rows)) {
    throw new RangeError(`Rows ${start} to ${end} lie outside a tensor of shape [${shape}]`);
  }
  return { dtype, shape: [end - start, ...rest], offset: offset + start * byteCount({ dtype, shape: rest }) };
}

async function readValues(path: string, tensor: Located, keep16: boolean): Promise<HostTensor["data"]> {
  const { buffer } = await readBytes(path, tensor.offset, byteCount(tensor));
  if (!keep16 || tensor.dtype === "F32") return toFloat32(buffer, tensor.dtype);
  if (tensor.dtype === "F16") return new Float16Array(buffer);
  return bfloatToHalf(buffer) ?? await readValues(path, tensor, false);
}

async function readBytes(path: string, offset: number, length: number): Promise<Uint8Array<ArrayBuffer>> {
  using file = await Deno.open(path);
  await file.seek(offset, Deno.SeekMode.Start);
  const bytes = new Uint8Array(length);
  for (let filled = 0; filled < length;) {
    const count = await file.read(bytes.subarray(filled, filled + READ_BYTES));
    if (count === null) throw truncated(path, offset + filled, offset + length);
    filled += count;
  }
  return bytes;
}
