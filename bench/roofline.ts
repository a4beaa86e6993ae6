/** The least time that a step could take: its arithmetic at the peak rate, and its bytes at the peak bandwidth. */
import { mean, sum } from "../base/lists.ts";
import type { Program } from "../compute/backend.ts";
import { openCpuBackend } from "../compute/cpu/backend.ts";
import { chooseSet } from "../compute/cpu/x64/processor.ts";
import { weightMatmul } from "../compute/fused.ts";
import { elementCount } from "../compute/shape.ts";
import type { Precision } from "../configs/schema/compute.ts";
import type { Architecture } from "../policy/nn/transformer/architecture.ts";
import { timeRuns } from "./measure.ts";

/** Rows, depth and columns. The best of them sets the rate. */
const MATMULS = [[2048, 2048, 2048], [1024, 576, 1536], [768, 768, 768]];

const multiply: Program = ({ a, b }) => ({ y: weightMatmul(a, b, { transB: true }) });

/** The milliseconds of ten matmuls of `a` and the transpose of `b`: by ONNX Runtime, then by the generated kernel. */
async function timeMatmuls([rows, depth, columns]: number[], precision?: Precision): Promise<number[][]> {
  const times: number[][] = [];
  for (const kernels of ["none", chooseSet()] as const) {
    await using backend = await openCpuBackend({ kernels, precision });
    const marker = backend.upload(new Float32Array(1), []);
    const [a, b] = [rows, columns].map((side) =>
      backend.upload(new Float32Array(side * depth).map((_, index) => index % 7 - 3), [side, depth])
    );
    times.push(
      await timeRuns(async () => {
        using _result = (await backend.run(multiply, { a, b }, undefined)).y;
        // A download waits for all programs, and this one copies next to nothing.
        await backend.download(marker);
      }, { runs: 10 }),
    );
  }
  return times;
}

/** The rate of the best matmul on all cores: in the fastest call, and over ten calls in a row. */
export async function matmulGflops(precision?: Precision): Promise<{ best: number; sustained: number }> {
  const rates = { best: 0, sustained: 0 };
  for (const sizes of MATMULS) {
    for (const times of await timeMatmuls(sizes, precision)) {
      rates.best = Math.max(rates.best, 2 * elementCount(sizes) / Math.min(...times) / 1e6);
      rates.sustained = Math.max(rates.sustained, 2 * elementCount(sizes) / mean(times) / 1e6);
    }
  }
  return rates;
}

/** How fast all cores read main memory: the fastest of some products of one row with a matrix of 268 MB. */
export async function bandwidthGBps(): Promise<number> {
  const sizes = [1, 1024, 65536];
  return 4 * elementCount(sizes) / Math.min(...(await timeMatmuls(sizes)).flat()) / 1e6;
}

export interface GroupSize {
  readonly promptTokens: number;
  readonly completions: number;
  readonly completionTokens: number;
}

/**
 * The operations in the matmuls that one group needs under LoRA. The prompt counts once, and in the last layer only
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
  // Going back costs a matmul for each operand that needs a gradient: one if a weight is frozen, else two.
  return { sample: frozen + adapters + attention, learn: 2 * frozen + 3 * (adapters + attention) };
}
