import type { Tensor, Tensor2D } from "@tensorflow/tfjs";
import { mapValues } from "../../base/lists.ts";
import type { Program, Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";

/**
 * `input` [rows, inputs] times the transpose of `weight` [outputs, inputs]. A product with a `key` may be saved by
 * the forward pass, so that the backward pass repeats only the cheap work around it.
 */
export type Multiply = (input: Tensor2D, weight: Tensor2D, key?: string) => Tensor2D;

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
  compute: (inputs: Tensors, settings: Settings, multiply: Multiply) => Tensors,
): Operation<Settings> {
  return {
    forward(inputs, { settings, save }): Tensors {
      const saved: Record<string, Tensor> = {};
      const outputs = compute(inputs, settings, (input, weight, key) => {
        const result = product(input, weight);
        if (save && key) saved[SAVED + key] = result;
        return result;
      });
      return { ...outputs, ...saved };
    },
    backward(inputs, { settings, wanted }): Tensors {
      const variables = wanted.map((name) => inputs[name]);
      const multiply: Multiply = (input, weight, key) => {
        const saved = key && inputs[SAVED + key];
        return saved ? replay(saved, input, weight, variables.includes(weight)) : product(input, weight);
      };
      const seeded = (): Tensor => withGradients(compute(inputs, settings, multiply), under(SEED, inputs));
      const { grads } = tf.engine().gradients(seeded, variables, undefined, true);
      const reached = Object.fromEntries(wanted.flatMap((name, i) => (grads[i] ? [[name, grads[i]]] : [])));
      return mapValues(
        reached,
        (own, name) => (inputs[TOTAL + name] ? tf.add(inputs[TOTAL + name], own) : own),
      );
    },
  };
}

function product(input: Tensor2D, weight: Tensor2D): Tensor2D {
  return tf.matMul(input, weight, false, true);
}

/** Stands for the product of `input` and `weight`, whose value is already known. */
function replay(value: Tensor, input: Tensor2D, weight: Tensor2D, weightIsTrained: boolean): Tensor2D {
  const known = tf.customGrad(() => ({
    value: tf.clone(value),
    gradFunc: (gradient: Tensor) => [
      tf.matMul(gradient, weight),
      ...(weightIsTrained ? [tf.matMul(gradient, input, true, false)] : []),
    ],
  }));
  return (weightIsTrained ? known(input, weight) : known(input)) as Tensor2D;
}

/** A scalar whose gradient with respect to each of `outputs` is the tensor of the same name in `seeds`. */
function withGradients(outputs: Tensors, seeds: Tensors): Tensor {
  const names = Object.keys(seeds);
  const root = tf.customGrad(() => ({
    value: tf.scalar(0),
    gradFunc: () => names.map((name) => tf.clone(seeds[name])),
  }));
  return root(...names.map((name) => outputs[name]));
}
