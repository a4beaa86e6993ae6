/** Which of a program's steps get a generated kernel. Each answers `undefined` for shapes that it leaves to others. */
import { elementCount } from "../../shape.ts";
import type { Node } from "../graph.ts";
import { isWidened, reshape } from "../layout.ts";
import { swapLastAxes } from "../product.ts";
import { attention, attentionGradients, type AttentionSettings } from "./attention.ts";
import { generate } from "./kernel.ts";
import { sumOfProducts } from "./product.ts";
import { siluGate, siluGateGradients } from "./swiglu.ts";

/** The longest vector, which every row of a result must be a multiple of. */
const VECTOR = 16;
/** Instructions reach 2 GB from an address. */
const LONGEST_ROW = 2 ** 24;
const WIDEST_HEAD = 256;
const THIN = 64;

/** Whether a matrix is a large weight or an adapter. A small model's products are left to ONNX Runtime. */
function isWorthCode(...sides: [number, number]): boolean {
  const [short, long] = sides.toSorted((a, b) => a - b);
  return short >= 8 && long <= LONGEST_ROW && (short * long >= 2 ** 16 || long >= 8 * short);
}

export function product(a: Node, b: Node, transA: boolean, transB: boolean): Node | undefined {
  const [depth, columns] = transB ? b.shape.slice(-2).toReversed() : b.shape.slice(-2);
  const rows = elementCount(a.shape) / depth;
  const isPlain = a.type === "float32" && b.type === "float32" && rows > 0 &&
    a.shape.length >= b.shape.length &&
    elementCount(b.shape) === depth * columns && a.shape.at(transA ? -2 : -1) === depth;
  if (!isPlain || (transB && (transA || depth % 4 !== 0))) return undefined;
  if (transA ? rows !== a.shape.at(-1) || !isWorthCode(rows, columns) : !isWorthCode(depth, columns)) {
    return undefined;
  }
  // Only a thin left factor can be read across at speed.
  if (transA && rows > THIN) {
    const swapped = columns <= THIN && b.shape.length === a.shape.length
      ? product(b, a, true, false)
      : undefined;
    return swapped && swapLastAxes(swapped);
  }
  if (columns % VECTOR !== 0) return undefined;
  const factors = [
    reshape(a, transA ? [depth, rows] : [rows, depth]),
    reshape(isWidened(b) ? b.inputs[0] : b, b.shape.slice(-2)),
  ];
  const [result] = generate(
    sumOfProducts,
    factors,
    [[rows, columns]],
    [{ transA, transB }],
    rows * depth * columns,
  );
  return reshape(result, [...a.shape.slice(0, -2), a.shape.at(transA ? -1 : -2)!, columns]);
}

function canAttend(queries: Node, memory: readonly Node[]): boolean {
  const width = queries.shape[4];
  return width % VECTOR === 0 && width <= WIDEST_HEAD && memory.every(({ shape }) => shape[2] % 4 === 0);
}

function elementwise(kernel: typeof siluGate, inputs: Node[], count: number): Node[] | undefined {
  const [{ shape }] = inputs;
  const size = elementCount(shape);
  if (size % (4 * VECTOR) !== 0 || size === 0 || shape.at(-1)! < 512) return undefined;
  const flat = inputs.map((input) => reshape(input, [size]));
  return generate(kernel, flat, Array(count).fill([size]), undefined, 4 * size).map((output) =>
    reshape(output, shape)
  );
}

/** By the names in ../../fused.ts. */
export const GENERATED = {
  siluGate: (inputs: Node[]) => elementwise(siluGate, inputs, 1),
  siluGateGradients: (inputs: Node[]) => elementwise(siluGateGradients, inputs, 2),
  attention: (inputs: Node[], settings: AttentionSettings) => {
    const [queries, mask, ...memory] = inputs;
    const scales = [...queries.shape.slice(0, 3), 2, queries.shape[3]];
    return canAttend(queries, memory)
      ? generate(
        attention,
        inputs,
        [queries.shape, scales],
        settings,
        2 * elementCount(queries.shape) * mask.shape[3],
      )
      : undefined;
  },
  attentionGradients: (inputs: Node[], settings: AttentionSettings) => {
    const [, , , queries, mask, ...memory] = inputs;
    return generate(
      attentionGradients,
      inputs,
      [queries, ...memory].map(({ shape }) => shape),
      settings,
      5 * elementCount(queries.shape) * mask.shape[3],
    );
  },
};
