/** Which of a program's steps get a generated kernel. Each answers `undefined` for shapes that it leaves to others. */
import type { LinearOptions } from "../../inference.ts";
import { elementCount } from "../../shape.ts";
import type { tf } from "../../tfjs.ts";
import type { Node } from "../../trace/graph.ts";
import { isUpcast, reshape } from "../../trace/layout.ts";
import { swapLastAxes } from "../../trace/matmul.ts";
import { attention, attentionGradients } from "./attention.ts";
import { bidirectionalAttention, MAX_KEYS } from "./bidirectional.ts";
import { generate } from "./kernel.ts";
import { sumOfMatmuls } from "./matmul.ts";
import type { AttentionSettings } from "./panel.ts";
import { siluGate, siluGateGradients } from "./swiglu.ts";

/** The longest vector. A row of any result is a multiple of it. */
const VECTOR = 16;
/** An instruction reaches 2 GB from an address, which must span a tile's rows. */
const LONGEST_ROW = 2 ** 24;
/** A panel of wider heads would take too much of the stack. */
const WIDEST_HEAD = 256;
const LARGE_WEIGHT = 2 ** 16;
const NARROWEST_GATE = 512;
const FEW_ROWS = 32;
const THIN = 32;
/** The item model's width. Its tables are left to ONNX Runtime, so that its results do not depend on these kernels. */
const SMALL_WIDTH = 64;

/** Whether a matrix has the sides of a large weight or of an adapter. */
function isWorthCode(...sides: [number, number]): boolean {
  const [short, long] = sides.toSorted((a, b) => a - b);
  if (short < 8 || long > LONGEST_ROW) return false;
  return short <= THIN ? long >= 8 * short : short > SMALL_WIDTH && short * long >= LARGE_WEIGHT;
}

/** `left` and `right` are matrices. */
function matmul(left: Node, right: Node, transA: boolean, transB: boolean): Node | undefined {
  const [rows, depth] = transA ? left.shape.toReversed() : left.shape;
  const columns = right.shape[transB ? 0 : 1];
  if (transA && (transB || !isWorthCode(rows, columns))) return undefined;
  if (transA && rows > THIN) {
    // Only a thin left operand can be read across at speed.
    const swapped = columns <= THIN ? matmul(right, left, true, false) : undefined;
    return swapped && swapLastAxes(swapped);
  }
  if (columns % VECTOR !== 0 || (transB && depth % 4 !== 0)) return undefined;
  if (!transA && !isWorthCode(depth, columns)) return undefined;
  // For so few rows ONNX Runtime is faster, since it need not copy an operand that is in 32 bits.
  const hasFewRows = rows === 1 || (transB && rows < FEW_ROWS && depth * columns >= LARGE_WEIGHT);
  if (hasFewRows && !isUpcast(right)) return undefined;
  return generate(sumOfMatmuls, [left, isUpcast(right) ? right.inputs[0] : right], {
    outputs: [[rows, columns]],
    settings: [{ transA, transB }],
    work: rows * depth * columns,
  })[0];
}

function batchMatmul([a, b]: Node[], { transposeA, transposeB }: tf.BatchMatMulAttrs): Node | undefined {
  const isMatrix = ({ shape }: Node): boolean => elementCount(shape.slice(0, -2)) === 1;
  const asMatrix = (x: Node): Node => reshape(x, [elementCount(x.shape.slice(0, -1)), x.shape.at(-1)!]);
  const isPlain = [a, b].every(({ type, shape }) => type === "float32" && elementCount(shape) > 0) &&
    isMatrix(b) && (!transposeA || isMatrix(a)) && a.shape.length >= b.shape.length &&
    a.shape.at(transposeA ? -2 : -1) === b.shape.at(transposeB ? -1 : -2);
  const result = isPlain ? matmul(asMatrix(a), asMatrix(b), transposeA, transposeB) : undefined;
  return result &&
    reshape(result, [...a.shape.slice(0, -2), a.shape.at(transposeA ? -1 : -2)!, result.shape[1]]);
}

/** Unlike `matmul`, it ignores the number of rows, so that a row's bits do not depend on its batch. */
function linear([rows, weight, bias]: Node[], { activation }: LinearOptions): Node[] | undefined {
  const [depth, columns] = weight.shape;
  if (columns % VECTOR !== 0 || !isWorthCode(depth, columns)) return undefined;
  return generate(sumOfMatmuls, [rows, weight, reshape(bias, [1, columns])], {
    outputs: [[rows.shape[0], columns]],
    settings: [{ transA: false, transB: false }, "bias", ...activation ? [activation] : []],
    work: rows.shape[0] * depth * columns,
  });
}

function gated(kernel: typeof siluGate, inputs: Node[], count: number): Node[] | undefined {
  const [{ shape }] = inputs;
  const size = elementCount(shape);
  if (size === 0 || size % (4 * VECTOR) !== 0 || shape.at(-1)! < NARROWEST_GATE) return undefined;
  const flat = inputs.map((input) => reshape(input, [size]));
  return generate(kernel, flat, { outputs: Array(count).fill([size]), settings: undefined, work: 4 * size })
    .map((output) => reshape(output, shape));
}

function causalAttention(inputs: Node[], settings: AttentionSettings): Node[] | undefined {
  const [{ shape }, mask, ...cache] = inputs;
  const [tokens, width] = shape.slice(3);
  const fits = width % VECTOR === 0 && width <= WIDEST_HEAD &&
    cache.every(({ shape }) => shape[2] % 4 === 0);
  const outputs = [shape, [...shape.slice(0, 3), 2, tokens]];
  const work = 2 * elementCount(shape) * mask.shape[3];
  return fits ? generate(attention, inputs, { outputs, settings, work }) : undefined;
}

function causalAttentionGradients(inputs: Node[], settings: AttentionSettings): Node[] {
  const [queries, mask, ...cache] = inputs.slice(3).map(({ shape }) => shape);
  const work = 5 * elementCount(queries) * mask[3];
  return generate(attentionGradients, inputs, { outputs: [queries, ...cache], settings, work });
}

function encoderAttention(inputs: Node[], settings: { heads: number }): Node[] | undefined {
  const [{ shape }] = inputs;
  const [tokens, headWidth] = [shape[1], shape[2] / settings.heads];
  const fits = headWidth % 4 === 0 && headWidth <= WIDEST_HEAD && tokens % 4 === 0 && tokens <= MAX_KEYS;
  const work = 2 * elementCount(shape) * tokens;
  return fits ? generate(bidirectionalAttention, inputs, { outputs: [shape], settings, work }) : undefined;
}

type Selector = (inputs: Node[], settings: never) => Node | Node[] | undefined;

/** By the name of TensorFlow.js's kernel, or by the one that a program gives to `fusedKernel`. */
export const GENERATED: Readonly<Record<string, Selector>> = {
  BatchMatMul: batchMatmul,
  siluGate: (inputs) => gated(siluGate, inputs, 1),
  siluGateGradients: (inputs) => gated(siluGateGradients, inputs, 2),
  attention: causalAttention,
  attentionGradients: causalAttentionGradients,
  linear,
  bidirectionalAttention: encoderAttention,
};
