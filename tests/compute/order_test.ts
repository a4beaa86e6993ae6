import assert from "node:assert/strict";
import type { Tensors } from "../../compute/backend.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { tf } from "../../compute/tfjs.ts";

Deno.test("readers of a large value run in the program's order, whatever the order of its outputs", async () => {
  await using backend = await openCpuBackend({ threads: 1 });
  // Each reader fails on an index of its own, so the error tells which came first.
  const inputs = {
    table: backend.upload(new Float32Array(512 * 512), [512, 512]),
    early: backend.upload(Int32Array.of(7001), [1]),
    late: backend.upload(Int32Array.of(7002), [1]),
  };
  const program = ({ table, early, late }: Tensors, names: string[]) => {
    const large = tf.exp(table);
    const rows: Tensors = { early: tf.exp(tf.gather(large, early)), late: tf.exp(tf.gather(large, late)) };
    return Object.fromEntries(names.map((name) => [name, rows[name]]));
  };
  for (const names of [["early", "late"], ["late", "early"]]) {
    await assert.rejects(backend.run(program, inputs, names), /7001/);
  }
});
