/** The kernels of SwiGLU's product, each one pass over matrices of one shape. */
import { assign } from "./assign.ts";
import { add, div, exp, fma, type Formula, mul, sub } from "./formula.ts";
import type { View } from "./view.ts";
import type { Writer } from "./writer.ts";

const ROWS_A_TASK = 256;

function sigmoid(x: Formula): Formula {
  return div(1, add(1, exp(sub(0, x))));
}

/** Cuts the values into rows of a panel, so that they are read in order. Their number is a multiple of 64. */
function inOrder(writer: Writer, wholes: View[], body: (parts: View[]) => void): void {
  const rows = wholes[0].shape[0] / writer.panel;
  writer.share(
    [[rows, ROWS_A_TASK]],
    {},
    ([span]) => body(wholes.map((whole) => whole.reshaped(rows, writer.panel).rows(span))),
  );
}

export function siluGate(writer: Writer, inputs: View[], outputs: View[]): void {
  inOrder(
    writer,
    [...inputs, ...outputs],
    ([gate, up, value]) => assign(writer, [value, mul(mul(gate, sigmoid(gate)), up)]),
  );
}

export function siluGateGradients(writer: Writer, inputs: View[], outputs: View[]): void {
  inOrder(writer, [...inputs, ...outputs], ([seed, gate, up, byGate, byUp]) => {
    const open = sigmoid(gate);
    const silu = mul(gate, open);
    assign(writer, [byUp, mul(seed, silu)], [byGate, mul(mul(fma(sub(1, open), silu, open), up), seed)]);
  });
}
