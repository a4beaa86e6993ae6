import assert from "node:assert/strict";
import { range } from "../../../base/lists.ts";
import { fusedKernel } from "../../../compute/fused.ts";
import { bidirectionalAttention, linear } from "../../../compute/inference.ts";
import { tf } from "../../../compute/tfjs.ts";
import { assertClose, normal } from "../support.ts";
import { generated, kernelTest, withoutGenerated } from "./support.ts";

const scaled = ({ data, shape }, factor) => ({ data: data.map((value) => value * factor), shape });

kernelTest("a linear layer adds its bias, then GELU or a residual, as the plain form does", async () => {
  for (const [count, depth, columns] of [[1, 256, 256], [8, 128, 528], [104, 1000, 80]]) {
    const inputs = {
      rows: normal(count, depth),
      weight: scaled(normal(depth, columns), depth ** -0.5),
      bias: scaled(normal(columns), 4),
      residual: normal(count, columns),
    };
    const program = ({ rows, residual, weight, bias }) => ({
      sum: tf.add(linear(rows, { weight, bias }), residual),
      gelu: linear(rows, { weight, bias }, { activation: "gelu" }),
    });
    assertClose(await generated(program, inputs), await withoutGenerated(program, inputs));
    const { own } = await generated(
      ({ rows, weight, bias }) => ({ own: fusedKernel("linear", [rows, weight, bias])[0] }),
      inputs,
    );
    assert.deepEqual(own.shape, [count, columns]);
  }
});

kernelTest("bidirectional attention ignores padding, as the plain form does", async () => {
  for (const [sequences, tokens, heads, headWidth] of [[3, 8, 2, 4], [2, 72, 3, 32], [1, 1024, 1, 20]]) {
    const [queries, keys, values] = range(3).map(() => normal(sequences * tokens, heads * headWidth));
    const isPadding = (index) => index % tokens >= tokens - 1 - 2 * Math.floor(index / tokens);
    const data = Float32Array.from(range(sequences * tokens), (index) => isPadding(index) ? -1e9 : 0);
    const inputs = { queries, keys, values, mask: { data, shape: [sequences, tokens] } };
    const program = ({ queries, keys, values, mask }) => ({
      output: bidirectionalAttention([queries, keys, values], mask, heads),
    });
    const [own, plain] = [await generated(program, inputs), await withoutGenerated(program, inputs)];
    assertClose(own, plain);
    assert.ok(own.output.data.some((value, index) => value !== plain.output.data[index]), "no kernel ran");
  }
});
