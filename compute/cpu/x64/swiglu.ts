/** The kernels of SwiGLU, each one pass over matrices of one shape. */
import { assign } from "./assign.ts";
import type { Emitter } from "./emitter.ts";
import type { Operand } from "./operand.ts";
import { add, div, exp, fma, mul, sub, type Tree } from "./tree.ts";

const ROWS_PER_TASK = 256;

function sigmoid(x: Tree): Tree {
  return div(1, add(1, exp(sub(0, x))));
}

/** Cuts the values into rows of a panel, so that they are read in order. Their number is a multiple of 64. */
function inOrder(emitter: Emitter, wholes: Operand[], body: (parts: Operand[]) => void): void {
  const rows = wholes[0].shape[0] / emitter.panel;
  emitter.parallelFor(
    [[rows, ROWS_PER_TASK]],
    {},
    ([span]) => body(wholes.map((whole) => whole.reshaped(rows, emitter.panel).rows(span))),
  );
}

export function siluGate(emitter: Emitter, inputs: Operand[], outputs: Operand[]): void {
  inOrder(
    emitter,
    [...inputs, ...outputs],
    ([gate, up, value]) => assign(emitter, [value, mul(mul(gate, sigmoid(gate)), up)]),
  );
}

export function siluGateGradients(emitter: Emitter, inputs: Operand[], outputs: Operand[]): void {
  inOrder(emitter, [...inputs, ...outputs], ([gradOutput, gate, up, gradGate, gradUp]) => {
    const sigma = sigmoid(gate);
    const silu = mul(gate, sigma);
    assign(emitter, [gradUp, mul(gradOutput, silu)], [
      gradGate,
      mul(mul(fma(sub(1, sigma), silu, sigma), up), gradOutput),
    ]);
  });
}
