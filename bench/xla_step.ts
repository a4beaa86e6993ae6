/** Whole RL steps of SmolLM2-135M through the cluster: on `xla` beside `cpu`, and the size of its weight updates. */
import { join } from "node:path";
import { sum } from "../base/lists.ts";
import type { Config } from "../configs/config.ts";
import type { Device } from "../configs/schema/compute.ts";
import { valuesOf } from "../doctor/memory.ts";
import { weightShapes } from "../policy/nn/transformer/shapes.ts";
import { type RlStep, runCluster } from "./cluster_run.ts";
import { type BenchOptions, median, type Report, temporaryFolder } from "./measure.ts";
import { setUpSteps } from "./rl_step.ts";

const STEPS = 3;

function onXla(config: Config, device: Device): Config {
  return {
    ...config,
    compute: { ...config.compute, backend: "xla" },
    learner: { ...config.learner, device },
    rollout: { ...config.rollout, devices: [device] },
  };
}

/** The first step compiles, and does not count. */
function timesOf(
  steps: readonly RlStep[],
): Record<"stepSeconds" | "sampleSeconds" | "learnSeconds" | "firstStepSeconds", number> {
  const [first, ...later] = steps;
  return {
    stepSeconds: median(later.map(({ step_seconds }) => step_seconds)),
    sampleSeconds: median(later.map(({ sample_seconds }) => sample_seconds)),
    learnSeconds: median(later.map(({ learn_seconds }) => learn_seconds)),
    firstStepSeconds: first.step_seconds,
  };
}

/** LoRA in 32 bits on both sides. Every step has the same prompt, so neither compiles again. */
export async function run({ device = "cpu", data }: BenchOptions): Promise<Report> {
  using folder = temporaryFolder();
  const { config: usual, records } = await setUpSteps("recommendation", join(folder.path, "model"), data);
  const config: Config = {
    ...usual,
    compute: { ...usual.compute, precision: "float32" },
    train: { ...usual.train, steps: STEPS },
  };
  const middle = [records[records.length >> 1]];
  const cpu = timesOf((await runCluster(config, middle)).steps);
  const xla = timesOf((await runCluster(onXla(config, device), middle)).steps);
  return { cpu, xla, xlaTimesAsLong: xla.stepSeconds / cpu.stepSeconds };
}

/** All weights in bfloat16, at the paper's learning rate from the first step. The entropy bonus gives flat groups a gradient. */
export const updates = {
  async run({ device = "cpu", data }: BenchOptions): Promise<Report> {
    using folder = temporaryFolder();
    const { config, records, architecture } = await setUpSteps(
      "recommendation",
      join(folder.path, "model"),
      data,
    );
    const { steps } = await runCluster(
      onXla({
        ...config,
        lora: { ...config.lora, rank: 0 },
        rollout: { ...config.rollout, max_tokens: 32 },
        train: { ...config.train, steps: STEPS, entropy_bonus: 1 },
        optimizer: { ...config.optimizer, warmup: 0 },
      }, device),
      records,
    );
    if (!steps.every(({ gradient_norm }) => gradient_norm > 0)) throw new Error("A step had no gradient.");
    const wholeMB = 4 * valuesOf(weightShapes(architecture)) / 1e6;
    return {
      learningRate: config.train.learning_rate,
      wholeMB,
      steps: steps.map(({ step, gradient_norm, weights_bytes, sync_seconds, clipped }) => ({
        step,
        gradientNorm: gradient_norm,
        sentMB: weights_bytes / 1e6,
        syncSeconds: sync_seconds,
        clipped,
      })),
      share: sum(steps.map(({ weights_bytes }) => weights_bytes / 1e6)) / (steps.length * wholeMB),
    };
  },
};
