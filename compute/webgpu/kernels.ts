/** Kernels of `tfjs-backend-webgpu` that fail on some shapes, patched by reshaping their inputs. */
import "@tensorflow/tfjs-backend-webgpu";
import type { Tensor } from "@tensorflow/tfjs";
import { range } from "../../base/lists.ts";
import { tf } from "../tfjs.ts";

/** WGSL's vectors end at 4 components. */
const HIGHEST_RANK = 4;
/** A matmul's batch is one dimension of a dispatch, and every adapter allows this many. */
const LARGEST_BATCH = 65535;

type Inputs = Readonly<Record<string, Tensor>>;

/** Puts `patch` before the kernel `name`. It returns `undefined` for inputs that the kernel gets right. */
function intercept<Attributes>(
  name: string,
  patch: (inputs: Inputs, attributes: Attributes) => Tensor | undefined,
): void {
  const original = tf.getKernel(name, "webgpu");
  tf.unregisterKernel(name, "webgpu");
  tf.registerKernel({
    ...original,
    kernelFunc: (call) =>
      tf.tidy(() => patch(call.inputs as Inputs, call.attrs as Attributes)) ?? original.kernelFunc(call),
  });
}

/** Applies `change` to each axis in turn, as the middle one of three. */
function axisByAxis(x: Tensor, change: (folded: Tensor, axis: number) => Tensor): Tensor {
  return range(x.rank).reduce((current, axis) => {
    const { shape } = current;
    const [outer, inner] = [shape.slice(0, axis), shape.slice(axis + 1)].map(tf.util.sizeFromShape);
    const changed = change(tf.reshape(current, [outer, shape[axis], inner]), axis);
    return tf.reshape(changed, shape.with(axis, changed.shape[1] as number));
  }, x);
}

// The shader does not compile.
intercept(tf.PadV2, ({ x }, { paddings, constantValue }: tf.PadV2Attrs) => {
  if (x.rank <= HIGHEST_RANK) return undefined;
  return axisByAxis(x, (folded, axis) => tf.pad(folded, [[0, 0], paddings[axis], [0, 0]], constantValue));
});

// It reads the values back synchronously, through a canvas.
intercept(tf.Tile, ({ x }, { reps }: tf.TileAttrs) => {
  if (x.rank <= HIGHEST_RANK) return undefined;
  return axisByAxis(x, (folded, axis) => (reps[axis] === 1 ? folded : tf.tile(folded, [1, reps[axis], 1])));
});

// It binds all its terms at once, past a device's limit.
intercept(tf.AddN, (inputs) => {
  const terms = Object.values(inputs);
  return terms.length > 1 ? terms.reduce((total, term) => tf.add(total, term)) : undefined;
});

// It pairs the wrong matrices where a batch is broadcast along some axes only, and refuses a large batch.
intercept(tf.BatchMatMul, ({ a, b }, { transposeA, transposeB }: tf.BatchMatMulAttrs) => {
  const batchOf = (x: Tensor): number[] => x.shape.slice(0, -2);
  const batch = tf.backend_util.assertAndGetBroadcastShape(batchOf(a), batchOf(b));
  const count = tf.util.sizeFromShape(batch);
  const isPlain = (x: Tensor): boolean => [1, count].includes(tf.util.sizeFromShape(batchOf(x)));
  if (count <= LARGEST_BATCH && isPlain(a) && isPlain(b)) return undefined;

  const sizes = range(Math.ceil(count / LARGEST_BATCH)).map((i) =>
    Math.min(LARGEST_BATCH, count - i * LARGEST_BATCH)
  );
  const [left, right] = [a, b].map((x) => {
    const matrix = x.shape.slice(-2);
    return tf.split(tf.reshape(tf.broadcastTo(x, [...batch, ...matrix]), [count, ...matrix]), sizes);
  });
  const results = tf.concat(left.map((part, i) => tf.matMul(part, right[i], transposeA, transposeB)));
  return tf.reshape(results, [...batch, ...results.shape.slice(1)]);
});
