/** From the last layer's states to an encoding. It is a thousandth of the work, and is done in main memory. */
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import type { Encoding } from "./encoding.ts";
import type { EncoderFolder } from "./folder.ts";
import type { Tokenized } from "./tokenizer.ts";

/** `states` is [tokens or more, width]. */
export type Pooling = (states: Float32Array, sequence: Tokenized) => Encoding;

/** PyTorch's `normalize` divides by no less than this. */
const MIN_NORM = 1e-12;

export async function loadPooling(
  { kind, width, config, modules, tensors }: EncoderFolder,
): Promise<Pooling> {
  if (kind === "embedder") {
    return (states, { ids, truncated }) => {
      const pooled = meanOfRows(states, width, [0, modules.pooling === "cls" ? 1 : ids.length]);
      const norm = modules.normalizes ? Math.max(Math.hypot(...pooled), MIN_NORM) : 1;
      return { score: 0, vector: pooled.map((value) => value / norm), truncated };
    };
  }
  const pooler = await loadLinear(tensors, "pooler.dense");
  const classifier = await loadLinear(tensors, "classifier");
  const activation = config.family.headActivation === "relu"
    ? (x: number): number => Math.max(0, x)
    : Math.tanh;
  return (states, { passage, truncated }) => {
    const first = states.subarray(0, width);
    const vector = new Float32Array(2 * width);
    vector.set(first);
    vector.set(meanOfRows(states, width, passage), width);
    return { score: classifier(pooler(first).map(activation))[0], vector, truncated };
  };
}

/** Zeros if there are no rows. */
function meanOfRows(
  rows: Float32Array,
  width: number,
  [start, end]: readonly [number, number],
): Float32Array {
  const sums = new Float64Array(width);
  for (let row = start; row < end; row++) {
    for (let i = 0; i < width; i++) sums[i] += rows[row * width + i];
  }
  return new Float32Array(sums.map((sum) => sum / Math.max(1, end - start)));
}

async function loadLinear(
  tensors: TensorSource,
  name: string,
): Promise<(input: Float32Array) => Float32Array> {
  const { data: weight } = await tensors.read(`${name}.weight`);
  const { data: bias } = await tensors.read(`${name}.bias`);
  return (input) =>
    new Float32Array(bias).map((sum, row) => {
      for (let i = 0; i < input.length; i++) sum += weight[row * input.length + i] * input[i];
      return sum;
    });
}
