import { range } from "../base/lists.ts";
import type { Backend, DeviceTensor, DeviceTensors, Shape } from "../compute/backend.ts";
import { elementCount } from "../compute/shape.ts";
import type { LazyTensor, TensorSource } from "./safetensors.ts";
import { generatedSource } from "./sources.ts";

/** An embedding matrix comes in parts no larger than these, which bounds the logits that exist at once. */
const EMBEDDING_PART_ROWS = 32768;
export const EMBEDDING_PART_BYTES = 64 * 2 ** 20;
/** On a back end that prefers small blocks, a part is to stay in the cache from being upcast to being used. */
const SMALL_EMBEDDING_PART_BYTES = 8 * 2 ** 20;
/** A matrix that would have more small parts keeps large ones, since a lookup reads every part. */
const MOST_SMALL_PARTS = 32;

export const EMBEDDINGS = "model.embed_tokens.weight";
export const UNTIED_HEAD = "lm_head.weight";

/** The key of one part of a weight. */
export type PartKey = `${string}#${number}`;

/** The parts of the weight `name`, first rows first. None if there is no such weight. */
export function partsOf<T>(name: string, parts: Readonly<Record<string, T>>): T[] {
  const found: T[] = [];
  while (`${name}#${found.length}` in parts) found.push(parts[`${name}#${found.length}`]);
  return found;
}

/** Named weights on a device. Each is held as parts `name#0`, `name#1`, …, split by rows if it is too large. */
export class Parameters implements Disposable {
  readonly #parts: Record<string, DeviceTensor> = {};

  private constructor(readonly backend: Backend, readonly shapes: ReadonlyMap<string, Shape>) {}

  /**
   * Loads the weights that `shapes` names.
   * @param options.keep16 Leave matrices that are stored in 16 bits so. For frozen weights only.
   */
  static async load(
    backend: Backend,
    shapes: ReadonlyMap<string, Shape>,
    source: TensorSource,
    options: { keep16?: boolean } = {},
  ): Promise<Parameters> {
    using stack = new DisposableStack();
    const parameters = stack.use(new Parameters(backend, shapes));
    for (const [name, shape] of shapes) {
      const keep16 = options.keep16 && shape.length === 2;
      for (const [index, rows] of splitRows(name, shape, backend).entries()) {
        const part = await source.read(name, { keep16, rows });
        parameters.#parts[`${name}#${index}`] = backend.upload(part.data, part.shape);
      }
    }
    stack.move();
    return parameters;
  }

  get parts(): DeviceTensors {
    return this.#parts;
  }

  /** Takes over `tensor` in place of the part `key`. */
  replace(key: string, tensor: DeviceTensor): void {
    this.#parts[key][Symbol.dispose]();
    this.#parts[key] = tensor;
  }

  /** A weight's values, whole. `pick` may put another tensor of the same shape in the place of each part. */
  async read(
    name: string,
    pick = (part: DeviceTensor): DeviceTensor | undefined => part,
  ): Promise<Float32Array> {
    const values = new Float32Array(elementCount(this.shapes.get(name) ?? []));
    let offset = 0;
    for (const part of partsOf(name, this.#parts)) {
      const picked = pick(part);
      if (picked) values.set(await this.backend.download(picked), offset);
      offset += elementCount(part.shape);
    }
    return values;
  }

  lazy(): LazyTensor[] {
    return [...this.shapes].map(([name, shape]) => ({ name, shape, load: () => this.read(name) }));
  }

  copy(): Promise<Parameters> {
    return Parameters.load(
      this.backend,
      this.shapes,
      generatedSource(this.shapes, (name) => this.read(name)),
    );
  }

  zerosLike(): Promise<Parameters> {
    const zeros = generatedSource(this.shapes, (_, shape) => new Float32Array(elementCount(shape)));
    return Parameters.load(this.backend, this.shapes, zeros);
  }

  [Symbol.dispose](): void {
    for (const part of Object.values(this.#parts)) part[Symbol.dispose]();
  }
}

/** The rows of each part; `undefined` stands for all of them. */
function splitRows(name: string, shape: Shape, backend: Backend): ([number, number] | undefined)[] {
  const isEmbedding = name === EMBEDDINGS || name === UNTIED_HEAD;
  const isSmall = 4 * elementCount(shape) <= MOST_SMALL_PARTS * SMALL_EMBEDDING_PART_BYTES;
  const partBytes = backend.prefersSmallBlocks && isSmall ? SMALL_EMBEDDING_PART_BYTES : EMBEDDING_PART_BYTES;
  const fitting = Math.floor(
    Math.min(backend.maxTensorBytes, isEmbedding ? partBytes : Infinity) / (4 * shape[1]),
  );
  const limit = Math.min(fitting, isEmbedding ? EMBEDDING_PART_ROWS : Infinity);
  if (shape.length !== 2 || shape[0] <= limit) return [undefined];
  // A generated matmul takes a weight whose rows are a multiple of 16.
  const unit = limit >= 1024 ? 16 : 1;
  const units = Math.ceil(shape[0] / unit);
  const count = Math.ceil(units / Math.floor(limit / unit));
  const rows = unit * Math.ceil(units / count);
  return range(count).map((index) => [index * rows, Math.min(shape[0], (index + 1) * rows)]);
}
