import type { Tensors } from "../../compute/backend.ts";
import { tf } from "../../compute/tfjs.ts";
import { attend } from "../../policy/transformer/attend.ts";
import { assertClose, evaluate, normal } from "../compute/support.ts";
import { backend } from "./items.ts";

const fused = ({ queries, mask, promptKeys, promptValues, keys, values }: Tensors) =>
  attend(
    queries,
    [{ keys: promptKeys, values: promptValues }, { keys, values }],
    mask,
    (_, compute) => compute(),
  );

/** The textbook's: every sequence has its own copy of the prompt, and TensorFlow.js finds the gradient. */
function plain({ queries, mask, promptKeys, promptValues, keys, values }: Tensors) {
  const whole = (prompt, own) => tf.concat([tf.concat([prompt, prompt, prompt], 1), own], 2);
  const shares = tf.softmax(tf.add(tf.matMul(queries, whole(promptKeys, keys), false, true), mask));
  return tf.reshape(tf.matMul(shares, whole(promptValues, values)), [-1, queries.shape[3]]);
}

for (const [size, tokens, prompt] of [["all heads at once", 4, 7], ["head by head", 100, 400]] as const) {
  Deno.test(`attention over blocks, ${size}, has the value and gradients of plain attention`, async () => {
    const inputs = {
      queries: normal(2, 3, tokens, 8),
      promptKeys: normal(2, 1, prompt, 8),
      promptValues: normal(2, 1, prompt, 8),
      keys: normal(2, 3, tokens, 8),
      values: normal(2, 3, tokens, 8),
    };
    const mask = normal(1, 1, tokens, prompt + tokens);
    const results = (compute) =>
      evaluate(backend, (tensors) => {
        const varied = Object.keys(inputs).map((name) => tensors[name]);
        const gradients = tf.grads(() => tf.sum(tf.sin(compute(tensors))))(varied);
        return { seen: compute(tensors), ...Object.fromEntries(gradients.entries()) };
      }, { ...inputs, mask });
    assertClose(await results(fused), await results(plain), 1e-4);
  });
}
