import type { Tensor } from "@tensorflow/tfjs";
import { mapValues } from "../../../base/lists.ts";
import type { Program, Tensors } from "../../../compute/backend.ts";
import { weightMatmul } from "../../../compute/fused.ts";
import { withGradient } from "../../../compute/gradient.ts";
import { tf } from "../../../compute/tfjs.ts";

/** Stands for `input` [rows, inputs] times the transpose of `weight` [outputs, inputs]. */
export type Operands = readonly [input: Tensor, weight: Tensor, isAdapter?: boolean];

/** The sum of some matmuls. With a `key` it is a saved activation, so the backward pass repeats only cheap work. */
export type Matmul = (terms: readonly Operands[], key?: string) => Tensor;

/**
 * The value of `compute`. With a `key` it is a saved activation: the forward pass may keep it, so that the backward
 * pass need not compute it again. No gradient flows through it: give it one with `withGradient`.
 */
export type Save = (key: string | undefined, compute: () => Tensor) => Tensor;

/** One step of a model, as the two programs that a back end runs. Like PyTorch's `autograd.Function`. */
export interface Operation<Settings, Inputs = Tensors, Outputs = Tensors> {
  /** Gives the outputs and, with `saves`, the saved activations under `SAVED`. */
  readonly forward: Program<{ readonly settings: Settings; readonly saves: boolean }, Inputs, Outputs>;
  /**
   * Takes the inputs, any saved activations, the outputs' gradients under `GRAD_OUTPUT` and the inputs' gradients so
   * far under `GRAD_INPUT`. Gives the new gradient of each `wanted` input that the outputs depend on.
   */
  readonly backward: Program<{ readonly settings: Settings; readonly wanted: readonly string[] }>;
}

export const SAVED = "saved/";
export const GRAD_OUTPUT = "gradOutput/";
export const GRAD_INPUT = "gradInput/";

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
export function operation<Inputs extends Tensors, Outputs extends Tensors, Settings = void>(
  compute: (inputs: Inputs, settings: Settings, matmul: Matmul, save: Save) => Outputs,
): Operation<Settings, Inputs, Outputs> {
  return {
    forward(inputs, { settings, saves }): Outputs {
      const saved: Record<string, Tensor> = {};
      const save: Save = (key, compute) => {
        const value = compute();
        if (saves && key) saved[SAVED + key] = value;
        return value;
      };
      return { ...compute(inputs, settings, matmulWith(save, []), save), ...saved };
    },
    backward(inputs, { settings, wanted }): Tensors {
      const variables = wanted.map((name) => inputs[name]);
      const save: Save = (key, compute) => inputs[SAVED + key] ?? compute();
      const root = (): Tensor =>
        rootOf(
          compute(inputs as Inputs, settings, matmulWith(save, variables), save),
          under(GRAD_OUTPUT, inputs),
        );
      const { grads } = tf.engine().gradients(root, variables, undefined, true);
      const reached = Object.fromEntries(wanted.flatMap((name, i) => (grads[i] ? [[name, grads[i]]] : [])));
      return mapValues(reached, (gradient, name) => inputs[GRAD_INPUT + name]?.add(gradient) ?? gradient);
    },
  };
}

function matmulWith(save: Save, trained: readonly Tensor[]): Matmul {
  return (terms, key) => {
    const value = save(
      key,
      () =>
        terms.map(([input, weight, isAdapter]) => weightMatmul(input, weight, { transB: true, isAdapter }))
          .reduce((a, b) => a.add(b)),
    );
    const trainedTerms = terms.filter(([, weight]) => trained.includes(weight));
    const inputs = [...terms.map(([input]) => input), ...trainedTerms.map(([, weight]) => weight)];
    return withGradient(value, inputs, trainedTerms.map(([input]) => input), (gradOutput, saved) => [
      ...terms.map(([, weight, isAdapter]) => weightMatmul(gradOutput, weight, { isAdapter })),
      ...trainedTerms.map(([, , isAdapter], i) =>
        weightMatmul(gradOutput, saved[i], { transA: true, isAdapter })
      ),
    ]);
  };
}

/** A scalar whose gradient with respect to each of `outputs` is the tensor of the same name in `gradOutputs`. */
function rootOf(outputs: Tensors, gradOutputs: Tensors): Tensor {
  const reached = Object.keys(gradOutputs).map((name) => outputs[name]);
  return withGradient(tf.scalar(0), reached, [], () => Object.values(gradOutputs).map(tf.clone));
}
