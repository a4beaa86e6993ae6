/** Whole RL steps of SmolLM2-135M under LoRA in bfloat16, through the cluster on `xla` and through TRL on the same device. */
import { range } from "../base/lists.ts";
import type { Device } from "../configs/schema/compute.ts";
import { exampleToJson } from "../data/examples.ts";
import { runCluster } from "./cluster_run.ts";
import { type BenchOptions, median, type Report, temporaryFolder } from "./measure.ts";
import { setUpSteps, type Steps } from "./rl_step.ts";
import { Trl, type TrlStep } from "./trl.ts";

const STEPS = 8;
/** These compile, and do not count. */
const COLD_STEPS = 3;

type Timing = Pick<TrlStep, "sample" | "learn"> & { readonly step: number };

export async function run({ device = "cpu", data }: BenchOptions): Promise<Report> {
  using folder = temporaryFolder();
  const steps = onXla(await setUpSteps("recommendation", folder.path, data), device);
  const timings = (await runCluster(steps.config, steps.records)).steps.map((each) => ({
    step: each.step_seconds,
    sample: each.sample_seconds,
    learn: each.learn_seconds,
  }));
  const fgrpo = summaryOf("fgrpo", timings);
  const trl = summaryOf("TRL", await timeTrl(steps, false));
  const compiledTrl = summaryOf("TRL, compiled", await timeTrl(steps, true));
  return { speedup: Math.min(trl.step, compiledTrl.step) / fgrpo.step, fgrpo, trl, compiledTrl };
}

/** Every step has the same prompt, so that neither side compiles again. */
function onXla({ config, examples, architecture }: Steps, device: Device): Steps {
  return {
    architecture,
    config: {
      ...config,
      compute: { ...config.compute, backend: "xla" },
      learner: { ...config.learner, device },
      rollout: { ...config.rollout, devices: [device] },
      train: { ...config.train, steps: STEPS },
    },
    records: [exampleToJson(examples[0])],
    examples: Array(STEPS).fill(examples[0]),
  };
}

async function timeTrl(steps: Steps, compile: boolean): Promise<Timing[]> {
  const sequencesPerPass = steps.config.rollout.group_size;
  await using trl = await Trl.start(steps, { precision: "bfloat16", sequencesPerPass, compile });
  const timings: Timing[] = [];
  for (const _ of range(STEPS)) {
    const step = await trl.step();
    if (!step) throw new Error("TRL ran out of memory.");
    timings.push({ ...step, step: step.sample + step.learn });
  }
  return timings;
}

/** Medians, in seconds. */
function summaryOf(side: string, timings: readonly Timing[]): Timing & { firstStep: number } {
  console.error(`${side}: ${timings.map(({ step }) => step.toFixed(2)).join(", ")} s`);
  const of = (part: keyof Timing): number => median(timings.slice(COLD_STEPS).map((each) => each[part]));
  return { step: of("step"), sample: of("sample"), learn: of("learn"), firstStep: timings[0].step };
}
