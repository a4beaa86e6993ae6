import type { Tensor } from "@tensorflow/tfjs";
import { mapValues } from "../../base/lists.ts";
import type { Program, Tensors } from "../../compute/backend.ts";
import { withGradient } from "../../compute/gradient.ts";
import { tf } from "../../compute/tfjs.ts";

/** Stands for `input` [rows, inputs] times the transpose of `weight` [outputs, inputs]. */
export type Factors = readonly [input: Tensor, weight: Tensor];

/**
 * The sum of some products. With a `key` it may be saved by the forward pass, so that the backward pass repeats only
 * the cheap work around it.
 */
export type Multiply = (products: readonly Factors[], key?: string) => Tensor;

/**
 * The value of `compute`. With a `key`, the forward pass may save it so that the backward pass need not repeat it.
 * No gradient flows through it: give it one with `withGradient`.
 */
export type Recall = (key: string | undefined, compute: () => Tensor) => Tensor;

export interface ForwardSettings<Settings> {
  readonly settings: Settings;
  readonly save: boolean;
}

export interface BackwardSettings<Settings> {
  readonly settings: Settings;
  /** The inputs whose gradients are wanted. */
  readonly wanted: readonly string[];
}

/** One step of a model, as the two programs that a back end runs. */
export interface Operation<Settings> {
  /** Gives the outputs and, if asked to save them, the keyed products under `SAVED`. */
  readonly forward: Program<ForwardSettings<Settings>>;
  /**
   * Takes the inputs, any saved products, the outputs' gradients under `SEED` and the inputs' gradients so far
   * under `TOTAL`. Gives the new total of each wanted input that the outputs depend on.
   */
  readonly backward: Program<BackwardSettings<Settings>>;
}

export const SAVED = "saved/";
export const SEED = "seed/";
export const TOTAL = "total/";

/** The entries whose keys start with `prefix`, without it. */
export function under<T>(prefix: string, record: Readonly<Record<string, T>>): Record<string, T> {
  const found: Record<string, T> = {};
  for (const key in record) if (key.startsWith(prefix)) found[key.slice(prefix.length)] = record[key];
  return found;
}

/** The reverse of {@link under}. */
export function prefixed<T>(prefix: string, record: Readonly<Record<string, T>>): Record<string, T> {
  const named: Record<string, T> = {};
  for (const key in record) named[prefix + key] = record[key];
  return named;
}

/** Makes an operation of a pure TensorFlow.js function. TensorFlow.js takes its gradient. */
export function operation<Settings>(
  compute: (inputs: Tensors, settings: Settings, multiply: Multiply, recall: Recall) => Tensors,
): Operation<Settings> {
  return {
    forward(inputs, { settings, save }): Tensors {
      const saved: Record<string, Tensor> = {};
      const recall: Recall = (key, compute) => {
        const value = compute();
        if (save && key) saved[SAVED + key] = value;
        return value;
      };
      const outputs = compute(inputs, settings, multiplier(recall, []), recall);
      return { ...outputs, ...saved };
    },
    backward(inputs, { settings, wanted }): Tensors {
      const variables = wanted.map((name) => inputs[name]);
      const recall: Recall = (key, compute) => inputs[SAVED + key] ?? compute();
      const seeded = (): Tensor =>
        rootOf(compute(inputs, settings, multiplier(recall, variables), recall), under(SEED, inputs));
      const { grads } = tf.engine().gradients(seeded, variables, undefined, true);
      const reached = Object.fromEntries(wanted.flatMap((name, i) => (grads[i] ? [[name, grads[i]]] : [])));
      return mapValues(
        reached,
        (own, name) => (inputs[TOTAL + name] ? tf.add(inputs[TOTAL + name], own) : own),
      );
    },
  };
}

function multiplier(recall: Recall, trained: readonly Tensor[]): Multiply {
  return (products, key) => {
    const value = recall(
      key,
      () =>
        products.map(([input, weight]) => tf.matMul(input, weight, false, true)).reduce((a, b) =>
          tf.add(a, b)
        ),
    );
    const learning = products.filter(([, weight]) => trained.includes(weight));
    const inputs = [...products.map(([input]) => input), ...learning.map(([, weight]) => weight)];
    return withGradient(value, inputs, learning.map(([input]) => input), (seed, kept) => [
      ...products.map(([, weight]) => tf.matMul(seed, weight)),
      ...kept.map((input) => tf.matMul(seed, input, true, false)),
    ]);
  };
}

/** A scalar whose gradient with respect to each of `outputs` is the tensor of the same name in `seeds`. */
function rootOf(outputs: Tensors, seeds: Tensors): Tensor {
  const seeded = Object.keys(seeds).map((name) => outputs[name]);
  return withGradient(tf.scalar(0), seeded, [], () => Object.values(seeds).map((seed) => tf.clone(seed)));
}
