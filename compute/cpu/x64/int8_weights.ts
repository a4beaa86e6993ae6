/** Rounds a weight to int8, in the layout that the kernel in int8.ts reads. */
import type { Shape } from "../../backend.ts";

/** The outputs whose weights lie together. */
export const PANEL = 16;
/**
 * The words over which the kernel sums in 16 bits. Each adds two products to each of two sums. More would be faster, but
 * round the weights more coarsely: with 8, an embedding's cosine to the exact one falls under 0.99.
 */
export const GROUP = 4;
/** The weights of one sign in such a sum add up to at most this, so that 255 times as much fits in 16 bits. */
const MAX_TOTAL = 128;
/** A task's quantised rows lie on the stack. */
const MAX_DEPTH = 8192;
/** Below this, generating code would take longer than it saves. */
const MIN_VALUES = 2 ** 16;

export interface Int8Weight {
  /** [outputs / PANEL, inputs / 4, PANEL] words. A word has a byte from each quarter of the inputs. */
  readonly words: Float32Array;
  /** [2, outputs]: each output's scale, and the total of its bytes. */
  readonly scales: Float32Array;
}

/** `matrix` is [outputs, inputs]. Gives nothing for a shape that the kernel does not take. */
export function toInt8(matrix: ArrayLike<number>, [outputs, inputs]: Shape): Int8Weight | undefined {
  if (outputs % PANEL !== 0 || inputs % 32 !== 0 || inputs > MAX_DEPTH || matrix.length < MIN_VALUES) {
    return undefined;
  }
  const quarter = inputs / 4;
  const bytes = new Int8Array(matrix.length);
  const scales = new Float32Array(2 * outputs);
  const [weights, levels] = [new Float32Array(inputs), new Float32Array(inputs)];
  for (let output = 0; output < outputs; output++) {
    for (let i = 0; i < inputs; i++) weights[i] = matrix[output * inputs + i];
    let scale = Math.fround(largestTotal(weights) / (MAX_TOTAL - 2)) || 1;
    // Rounding may still push a total over the limit.
    for (;; scale = Math.fround(1.01 * scale)) {
      for (let i = 0; i < inputs; i++) levels[i] = Math.floor(weights[i] / scale + 0.5);
      if (!(largestTotal(levels) > MAX_TOTAL)) break;
    }
    const start = (output - output % PANEL) * inputs + 4 * (output % PANEL);
    for (let byte = 0; byte < 4; byte++) {
      for (let word = 0; word < quarter; word++) {
        bytes[start + 4 * PANEL * word + byte] = levels[byte * quarter + word];
        scales[outputs + output] += levels[byte * quarter + word];
      }
    }
    scales[output] = scale;
  }
  return { words: new Float32Array(bytes.buffer), scales };
}

/** The most that one output's weights of one sign add up to in any 16-bit sum. */
function largestTotal(weights: Float32Array): number {
  const quarter = weights.length / 4;
  let largest = 0;
  for (const half of [0, 2 * quarter]) {
    for (let start = half; start < half + quarter; start += GROUP) {
      let [total, size] = [0, 0];
      for (let i = start; i < start + GROUP; i++) {
        total += weights[i] + weights[i + quarter];
        size += Math.abs(weights[i]) + Math.abs(weights[i + quarter]);
      }
      largest = Math.max(largest, (size + Math.abs(total)) / 2);
    }
  }
  return largest;
}
