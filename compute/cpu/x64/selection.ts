/** Which operations get a generated kernel. A selector returns `undefined` to leave a shape to ONNX Runtime. */
import { range } from "../../../base/lists.ts";
import { elementCount } from "../../shape.ts";
import { constant, type Node } from "../../trace/graph.ts";
import { reshape } from "../../trace/layout.ts";
import { attention } from "./attention.ts";
import { attentionGradients } from "./attention_gradients.ts";
import { bidirectionalAttention, MAX_KEYS } from "./bidirectional.ts";
import { decodeAttention, workspaceLanes } from "./decode_attention.ts";
import { generate } from "./kernel.ts";
import { batchMatmul, linear, quantizedLinear, VECTOR, weightMatmul } from "./matmul_selection.ts";
import { type AttentionSettings, QUERIES } from "./panel.ts";
import { precisionOn, type Target } from "./processor.ts";
import { siluGate, siluGateGradients } from "./swiglu.ts";

/** A panel of wider heads would take too much of the stack. */
const WIDEST_HEAD = 256;
/** Below these, generating code would take longer than it saves. */
const NARROWEST_DECODED_HEAD = 32;
const NARROWEST_GATE = 512;

function gated(kernel: typeof siluGate, inputs: Node[], count: number): Node[] | undefined {
  const [{ shape }] = inputs;
  const size = elementCount(shape);
  if (size === 0 || size % (4 * VECTOR) !== 0 || shape.at(-1)! < NARROWEST_GATE) return undefined;
  const flat = inputs.map((input) => reshape(input, [size]));
  return generate(kernel, flat, { outputs: Array(count).fill([size]), settings: undefined, work: 4 * size })
    .map((output) => reshape(output, shape));
}

/** Attention has no form in 16-bit integers. */
function settingsOn({ kernels, precision }: Target, settings: AttentionSettings): AttentionSettings {
  return { ...settings, precision: precisionOn(kernels, precision) };
}

function causalAttention(inputs: Node[], settings: AttentionSettings, target: Target): Node[] | undefined {
  const [{ shape }, mask, ...cache] = inputs;
  const [tokens, width] = shape.slice(3);
  const fits = width % VECTOR === 0 && width <= WIDEST_HEAD &&
    cache.every(({ shape }) => shape[2] % 4 === 0);
  const outputs = [shape, [...shape.slice(0, 3), 2, tokens]];
  const work = 2 * elementCount(shape) * mask.shape[3];
  if (!fits) return undefined;
  return generate(attention, inputs, { outputs, settings: settingsOn(target, settings), work });
}

function causalAttentionGradients(
  inputs: Node[],
  settings: AttentionSettings,
  target: Target,
): Node[] {
  const [queries, mask, ...cache] = inputs.slice(3).map(({ shape }) => shape);
  const work = 5 * elementCount(queries) * mask[3];
  return generate(attentionGradients, inputs, {
    outputs: [queries, ...cache],
    settings: settingsOn(target, settings),
    work,
  });
}

function decodingAttention([queries, mask, ...cache]: Node[]): Node | undefined {
  const [[kvHeads, sequences, each, width], [, , tokens, visible]] = [queries.shape, mask.shape];
  if (width % VECTOR !== 0 || width < NARROWEST_DECODED_HEAD || width > WIDEST_HEAD || each > QUERIES) {
    return undefined;
  }
  const ones = range(tokens).flatMap((token) =>
    range(QUERIES).map((lane) => Number(lane % tokens === token))
  );
  return generate(decodeAttention, [queries, mask, constant(ones, [tokens, QUERIES], "float32"), ...cache], {
    outputs: [queries.shape, [kvHeads, sequences, visible, workspaceLanes(each)]],
    settings: undefined,
    work: 2 * elementCount(queries.shape) * visible,
  })[0];
}

function encoderAttention(inputs: Node[], settings: { heads: number }): Node[] | undefined {
  const [{ shape }] = inputs;
  const [tokens, headWidth] = [shape[1], shape[2] / settings.heads];
  const fits = headWidth % 4 === 0 && headWidth <= WIDEST_HEAD && tokens % 4 === 0 && tokens <= MAX_KEYS;
  const work = 2 * elementCount(shape) * tokens;
  return fits ? generate(bidirectionalAttention, inputs, { outputs: [shape], settings, work }) : undefined;
}

type Selector = (inputs: Node[], settings: never, target: Target) => Node | Node[] | undefined;

/** By the name of TensorFlow.js's kernel, or by the one that a program gives to `fusedKernel`. */
export const GENERATED: Readonly<Record<string, Selector>> = {
  BatchMatMul: batchMatmul,
  weightMatmul,
  siluGate: (inputs) => gated(siluGate, inputs, 1),
  siluGateGradients: (inputs) => gated(siluGateGradients, inputs, 2),
  attention: causalAttention,
  attentionGradients: causalAttentionGradients,
  decodeAttention: decodingAttention,
  linear,
  quantizedLinear,
  bidirectionalAttention: encoderAttention,
};
