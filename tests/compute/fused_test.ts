import type { Tensor } from "@tensorflow/tfjs";
import type { Tensors } from "../../compute/backend.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { rmsNorm, rotate, siluGate } from "../../compute/fused.ts";
import { openEagerBackend } from "../../compute/eager.ts";
import { tf } from "../../compute/tfjs.ts";
import { assertClose, evaluate, normal, type Values } from "./support.ts";

type Formula = (inputs: Tensors) => Tensor;

/** Compares a function's value and written-out gradient with those that TensorFlow.js finds for its formula. */
async function assertFollows(fused: Formula, formula: Formula, inputs: Record<string, Values>, by: string[]) {
  const withGradients = (compute: Formula) => (tensors: Tensors) => {
    const gradients = tf.grads(() => tf.sum(tf.sin(compute(tensors))))(by.map((name) => tensors[name]));
    return { value: compute(tensors), ...Object.fromEntries(gradients.entries()) };
  };
  await using eager = await openEagerBackend({ kernels: "cpu" });
  await using traced = await openCpuBackend();
  const expected = await evaluate(eager, withGradients(formula), inputs);
  for (const backend of [eager, traced]) {
    assertClose(await evaluate(backend, withGradients(fused), inputs), expected);
  }
}

Deno.test("rmsNorm follows its formula", () =>
  assertFollows(
    ({ x, w }) => rmsNorm(x, w, 0.1),
    ({ x, w }) => x.div(x.square().mean(-1, true).add(0.1).sqrt()).mul(w),
    { x: normal(2, 3, 10), w: normal(10) },
    ["x", "w"],
  ));

Deno.test("siluGate follows its formula", () =>
  assertFollows(
    ({ gate, up }) => siluGate(gate, up),
    ({ gate, up }) => gate.div(gate.neg().exp().add(1)).mul(up),
    { gate: normal(4, 9), up: normal(4, 9) },
    ["gate", "up"],
  ));

Deno.test("rotate turns the first values in pairs and leaves the rest", () =>
  assertFollows(
    ({ x, angles }) => rotate(x as never, tf.cos(angles) as never, tf.sin(angles) as never),
    ({ x, angles }) => {
      const [a, b, rest] = tf.split(x, [2, 2, 3], 2);
      const [cos, sin] = [tf.cos(angles), tf.sin(angles)];
      return tf.concat([a.mul(cos).sub(b.mul(sin)), a.mul(sin).add(b.mul(cos)), rest], 2);
    },
    { x: normal(2, 5, 7), angles: normal(5, 2) },
    ["x"],
  ));
