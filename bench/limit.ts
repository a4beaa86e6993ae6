/** The least time that a step could take: the arithmetic that it needs, at this machine's best rate. */
import { mean, sum } from "../base/lists.ts";
import type { Program } from "../compute/backend.ts";
import { openCpuBackend } from "../compute/cpu/backend.ts";
import { availableSets, type InstructionSet } from "../compute/cpu/x64/processor.ts";
import { tf } from "../compute/tfjs.ts";
import type { Architecture } from "../policy/transformer/architecture.ts";
import { timeRuns } from "./measure.ts";

/** Rows, depth and columns. The best of them sets the rate. */
const PRODUCTS = [[2048, 2048, 2048], [1024, 576, 1536], [768, 768, 768]];

const multiply: Program = ({ a, b }) => ({ product: tf.matMul(a, b, false, true) });

/** The rate of a 32-bit matrix product on all cores: in the fastest call, and over ten calls in a row. */
interface Rates {
  best: number;
  sustained: number;
}

/** The better of ONNX Runtime's kernel and the generated one. */
export async function productGflops(): Promise<Rates> {
  const [theirs, ours] = [await ratesOf("none"), await ratesOf(availableSets()[0])];
  return { best: Math.max(theirs.best, ours.best), sustained: Math.max(theirs.sustained, ours.sustained) };
}

async function ratesOf(kernels: InstructionSet): Promise<Rates> {
  await using backend = await openCpuBackend({ kernels });
  const marker = backend.upload(new Float32Array(1), []);
  const rates = { best: 0, sustained: 0 };
  for (const [rows, depth, columns] of PRODUCTS) {
    const [a, b] = [rows, columns].map((side) =>
      backend.upload(Float32Array.from({ length: side * depth }, (_, index) => Math.sin(index)), [
        side,
        depth,
      ])
    );
    const once = async (): Promise<void> => {
      using _product = (await backend.run(multiply, { a, b }, undefined)).product;
      // A download waits for all programs, and this one copies next to nothing.
      await backend.download(marker);
    };
    const times = await timeRuns(once, { runs: 10 });
    const rateOf = (milliseconds: number): number => 2 * rows * depth * columns / milliseconds / 1e6;
    rates.best = Math.max(rates.best, rateOf(Math.min(...times)));
    rates.sustained = Math.max(rates.sustained, rateOf(mean(times)));
  }
  return rates;
}

export interface GroupSize {
  readonly promptTokens: number;
  readonly completions: number;
  readonly completionTokens: number;
}

/**
 * The operations in the products that one group needs under LoRA. The prompt counts once, and in the last layer only
 * for its keys and values. Padding, the masked half of attention and anything computed twice do not count.
 */
export function necessaryFlops(
  { width, feedForwardWidth, heads, kvHeads, headWidth, layers, vocabulary }: Architecture,
  rank: number,
  { promptTokens, completions, completionTokens }: GroupSize,
): { sample: number; learn: number } {
  const generated = completions * completionTokens;
  const [all, whole] = [layers.length, layers.length - 1].map((depth) =>
    promptTokens * depth + generated * layers.length
  );
  const projections = [
    { count: 2, inputs: width, outputs: kvHeads * headWidth, rows: all },
    { count: 2, inputs: width, outputs: heads * headWidth, rows: whole },
    { count: 3, inputs: width, outputs: feedForwardWidth, rows: whole },
  ];
  const frozen = 2 * generated * width * vocabulary +
    sum(projections.map(({ count, inputs, outputs, rows }) => 2 * count * rows * inputs * outputs));
  const adapters = sum(
    projections.map(({ count, inputs, outputs, rows }) => 2 * count * rows * rank * (inputs + outputs)),
  );
  const pairs = (layers.length - 1) * promptTokens ** 2 / 2 +
    layers.length * generated * (promptTokens + completionTokens / 2);
  const attention = 4 * pairs * heads * headWidth;
  // Going back costs a product for each operand that needs a gradient: one if a weight is frozen, else two.
  return { sample: frozen + adapters + attention, learn: 2 * frozen + 3 * (adapters + attention) };
}
