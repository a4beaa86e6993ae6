/** One training step of the item model: traced to ONNX Runtime, against eager on TensorFlow.js's wasm back end. */
import "@tensorflow/tfjs-backend-wasm";
import type { Backend } from "../compute/backend.ts";
import { openCpuBackend } from "../compute/cpu/backend.ts";
import { openEagerBackend } from "../compute/eager.ts";
import { tf } from "../compute/tfjs.ts";
import { loadConfig } from "../coordinator/config.ts";
import { loadDataset } from "../data/dataset.ts";
import type { ScoredGroup } from "../policy/group.ts";
import { describePolicy, openPolicy } from "../policy/kinds.ts";
import type { Spec } from "../policy/spec.ts";
import { Trainer } from "../policy/training/trainer.ts";
import type { Example } from "../ranking/example.ts";
import { type Report, type Spread, summarize, timeRuns } from "./measure.ts";
import { withUnevenAdvantages } from "./workloads.ts";

// The wasm back end lacks the kernel behind a gather's gradient. Its ScatterNd does the same work.
tf.registerKernel({
  kernelName: tf.UnsortedSegmentSum,
  backendName: "wasm",
  kernelFunc: ({ inputs: { x, segmentIds }, attrs }) => {
    const [rows, ids] = [x, segmentIds] as tf.Tensor[];
    const shape = rows.shape.with(0, attrs?.numSegments as number);
    return tf.tidy(() => tf.scatterND(tf.reshape(ids, [-1, 1]), rows, shape));
  },
});

async function sampleGroups(spec: Spec, examples: readonly Example[]): Promise<ScoredGroup[]> {
  await using backend = await openCpuBackend();
  using policy = await openPolicy(spec, backend);
  return (await policy.sample(examples.map((example, seed) => ({ example, seed })))).map(
    withUnevenAdvantages,
  );
}

/** The gradient's norm shows that every back end did the same work. */
async function timeStep(
  spec: Spec,
  groups: readonly ScoredGroup[],
  opening: Promise<Backend>,
): Promise<{ milliseconds: Spread; gradientNorm: number }> {
  await using backend = await opening;
  using policy = await openPolicy(spec, backend);
  using trainer = new Trainer(policy);
  await trainer.begin("rl");
  const step = (): Promise<{ gradientNorm: number }> => trainer.reinforce(groups, { learningRate: 1e-6 });
  const { gradientNorm } = await step();
  return { milliseconds: summarize(await timeRuns(step, { runs: 9, warmups: 3 })), gradientNorm };
}

export async function run(): Promise<Report> {
  const config = await loadConfig(undefined, ["model.policy=item"]);
  const dataset = await loadDataset(config.data);
  const spec = await describePolicy(config, dataset);
  const groups = await sampleGroups(spec, dataset.train.slice(0, config.train.prompts_per_step));
  const compiled = await timeStep(spec, groups, openCpuBackend());
  const compiledOneThread = await timeStep(spec, groups, openCpuBackend({ threads: 1 }));
  const wasm = await timeStep(spec, groups, openEagerBackend({ kernels: "wasm" }));
  return {
    work:
      `loss, gradient and AdamW for ${groups.length} groups of ${config.rollout.group_size}, width ${config.model.width}`,
    speedup: wasm.milliseconds.median / compiled.milliseconds.median,
    speedupOneThread: wasm.milliseconds.median / compiledOneThread.milliseconds.median,
    compiled,
    compiledOneThread,
    wasm,
  };
}
