import { mapValues } from "../../base/lists.ts";
import type { Program } from "../backend.ts";
import { tf } from "../tfjs.ts";
import { constant, type ElementType, is16Bits, type Node, sameShape } from "./graph.ts";
import { KERNELS, type Kernels } from "./kernels.ts";
import { cast, fill, reshape } from "./layout.ts";

/** The back end's name, which TensorFlow.js shows when a kernel is missing from `KERNELS`. */
const NAME = "tracer";

/** What a tensor holds in place of values while a program is traced. */
interface Traced {
  readonly node: Node;
}

/** A TensorFlow.js back end that computes nothing. Its tensors own no memory, so it counts no references. */
class Tracer extends tf.KernelBackend {
  override write(values: tf.backend_util.BackendValues, shape: number[], dtype: tf.DataType): Traced {
    const numbers = values as Float32Array;
    const type = dtype as ElementType;
    const uniform = numbers.length > 0 && numbers.every((value) => value === numbers[0]);
    return { node: uniform ? fill(shape, numbers[0], type) : constant(numbers.slice(), shape, type) };
  }
  override readSync(): never {
    throw new Error("A program cannot read a tensor's values: they do not exist until it runs.");
  }
  override read(): never {
    return this.readSync();
  }
  override refCount(): number {
    return 1;
  }
  override incRef(): void {}
  override disposeData(): boolean {
    return true;
  }
  override numDataIds(): number {
    return 0;
  }
  override floatPrecision(): 32 {
    return 32;
  }
  override dispose(): void {}
}

function nodeOf({ dataId, shape }: tf.TensorInfo): Node {
  const { node } = dataId as Partial<Traced>;
  if (!node) throw new Error("A program used a tensor that was made outside it. Pass it as an input.");
  return sameShape(node.shape, shape) ? node : reshape(node, shape);
}

function infoOf(node: Node): tf.TensorInfo {
  return { dataId: { node } satisfies Traced, shape: [...node.shape], dtype: node.type as tf.DataType };
}

/** The kernels of the program that is being traced. */
let kernels: Kernels = {};

tf.registerBackend(NAME, () => new Tracer(), -1);

function register(kernelName: string): void {
  tf.registerKernel({
    kernelName,
    backendName: NAME,
    kernelFunc: ({ inputs, attrs }) => {
      // An empty list makes the caller of `fusedKernel` use the unfused form.
      const result =
        kernels[kernelName]?.(mapValues(inputs as Record<string, tf.TensorInfo>, nodeOf), attrs as never) ??
          [];
      return Array.isArray(result) ? result.map(infoOf) : infoOf(result);
    },
  });
}

/**
 * Runs `program` on placeholders, and returns how each output follows from them.
 * @param own The back end's own kernels, which add to `KERNELS` or take their place.
 */
export function trace<Settings>(
  program: Program<Settings>,
  inputs: Readonly<Record<string, Node>>,
  settings: Settings,
  own: Kernels = {},
): Record<string, Node> {
  kernels = { ...KERNELS, ...own };
  for (const name in kernels) if (!tf.getKernel(name, NAME)) register(name);
  const previous = tf.getBackend() ?? "cpu";
  // Choosing a back end that needs no set-up takes effect at once, though it returns a promise.
  void tf.setBackend(NAME);
  tf.engine().startScope();
  try {
    const placeholders = mapValues(inputs, (node) => {
      const seen = is16Bits(node.type) ? cast(node, "float32") : node;
      return tf.engine().makeTensorFromTensorInfo(infoOf(seen));
    });
    return mapValues(program(placeholders, settings), nodeOf);
  } finally {
    tf.engine().endScope();
    void tf.setBackend(previous);
  }
}

export type AnyProgram = Program<never, never>;

const ids = new WeakMap<AnyProgram, number>();
let programs = 0;

/** Equal for two calls exactly when one trace serves both. */
export function programKey(
  program: AnyProgram,
  inputs: Readonly<Record<string, { readonly signature: { readonly text: string } }>>,
  settings: unknown,
): string {
  if (!ids.has(program)) ids.set(program, programs++);
  let key = `${ids.get(program)} ${JSON.stringify(settings)}`;
  for (const name in inputs) key += name + inputs[name].signature.text;
  return key;
}
