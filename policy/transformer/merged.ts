/**
 * Adapters added to their frozen weights once for a whole step. A projection is then one large product in each direction,
 * with no weight to widen and no second result to add. The price is a 32-bit copy of those weights.
 */
import type { Tensor } from "@tensorflow/tfjs";
import { sum } from "../../base/lists.ts";
import type { Shape, Tensors } from "../../compute/backend.ts";
import { withGradient } from "../../compute/gradient.ts";
import { elementCount } from "../../compute/shape.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation, type Recall } from "../autodiff/operation.ts";

/** 512 MB. On `cpu`, no weight within that is in several parts. */
const MOST_VALUES = 2 ** 27;
/** A shorter step would gain a fraction of a second, and the copy would be a large part of its memory. */
const LEAST_TOKENS = 2048;

const DOWN = ".lora_A.weight";
const UP = ".lora_B.weight";
const MERGED = ".merged";

/** The projections that have an adapter, among the names of weights or of their parts. */
function adaptedIn(names: Iterable<string>): string[] {
  return [...names].filter((name) => name.includes(DOWN)).map((name) => name.split(DOWN)[0]);
}

/** How many values a step of `tokens` merges: those of every adapted weight in `shapes`, or none. */
export function mergedValues(
  shapes: ReadonlyMap<string, Shape>,
  tokens: number,
  prefersSmallBlocks: boolean,
): number {
  if (!prefersSmallBlocks || tokens < LEAST_TOKENS) return 0;
  const values = sum(adaptedIn(shapes.keys()).map((name) => elementCount(shapes.get(`${name}.weight`)!)));
  return values <= MOST_VALUES ? values : 0;
}

/** Takes the parts of a layer's weights, and gives the merged matrices to put beside them. */
export const mergeAdapters = operation((parts: Tensors, { adapterScale }: { adapterScale: number }) =>
  Object.fromEntries(
    adaptedIn(Object.keys(parts)).map((name) => {
      const [frozen, down, up] = [".weight", DOWN, UP].map((ending) => parts[`${name}${ending}#0`]);
      return [`${name}${MERGED}#0`, tf.add(frozen, tf.matMul(tf.mul(up, adapterScale), down))];
    }),
  )
);

/** Applies the projection `name` to `rows` if `parts` holds it merged. Its adapter gets its gradient all the same. */
export function projectMerged(
  rows: Tensor,
  name: string,
  parts: Tensors,
  { adapterScale, recall, save }: { adapterScale: number; recall: Recall; save: boolean },
): Tensor | undefined {
  const [matrix, down, up] = [MERGED, DOWN, UP].map((ending) => parts[`${name}${ending}#0`]);
  if (!matrix) return undefined;
  const value = recall(save ? name : undefined, () => tf.matMul(rows, matrix, false, true));
  return withGradient(value, [rows, down, up], [rows], (seed, [rows]) => [
    tf.matMul(seed, matrix),
    tf.matMul(tf.mul(tf.matMul(seed, up), adapterScale), rows, true, false),
    tf.matMul(seed, tf.mul(tf.matMul(rows, down, false, true), adapterScale), true, false),
  ]);
}
