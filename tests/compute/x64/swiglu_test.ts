import assert from "node:assert/strict";
import { fusedKernel } from "../../../compute/fused.ts";
import { assertClose, normal } from "../support.ts";
import { generated, kernelTest } from "./support.ts";

const program = ({ seed, gate, up }) => {
  const [[value], [byGate, byUp]] = [
    fusedKernel("siluGate", [gate, up]),
    fusedKernel("siluGateGradients", [seed, gate, up]),
  ];
  return { value, byGate, byUp };
};

kernelTest("generated SwiGLU follows its formula from -120 to 120, to the last bits", async () => {
  const [seed, gate, up] = [0, 1, 2].map(() => normal(75, 576));
  gate.data.forEach((_, index, all) => all[index] = 240 * index / all.length - 120);
  const found = await generated(program, { seed, gate, up });
  const each = (formula) => ({
    data: gate.data.map((x, index) => formula(x, 1 / (1 + Math.exp(-x)), up.data[index], seed.data[index])),
    shape: gate.shape,
  });
  const value = each((x, open, up) => x * open * up);
  assertClose(found, {
    value,
    byGate: each((x, open, up, seed) => seed * up * open * (1 + x * (1 - open))),
    byUp: each((x, open, _, seed) => seed * x * open),
  });
  value.data.forEach((wanted, index) => {
    const error = Math.abs(found.value.data[index] / wanted - 1);
    assert.ok(gate.data[index] < -75 || wanted === 0 || error < 5e-7, `${error} at ${gate.data[index]}`);
  });
});

kernelTest("a gate that is not a number gives none", async () => {
  const [seed, gate, up] = [0, 1, 2].map(() => normal(1, 512));
  gate.data[9] = NaN;
  for (const { data } of Object.values(await generated(program, { seed, gate, up }))) {
    assert.deepEqual([...data.keys()].filter((index) => Number.isNaN(data[index])), [9]);
  }
});
