/** What generated kernels gain in a whole RL step of SmolLM2-135M, over ONNX Runtime's own. */
import { withEnvironment } from "../compute/environment.ts";
import type { Precision } from "../configs/schema/compute.ts";
import { runCluster } from "./cluster_run.ts";
import { type BenchOptions, median, type Report, temporaryFolder } from "./measure.ts";
import { setUpSteps } from "./rl_step.ts";

export async function run({ data }: BenchOptions): Promise<Report> {
  using folder = temporaryFolder();
  const { config, records } = await setUpSteps("recommendation", folder.path, data);
  const secondsIn = async (precision: Precision): Promise<number> => {
    const { steps } = await runCluster({ ...config, compute: { ...config.compute, precision } }, records);
    return median(steps.map(({ step_seconds }) => step_seconds));
  };
  const none = await withEnvironment({ FGRPO_KERNELS: "none" }, () => secondsIn("float32"));
  const [float32, bfloat16] = [await secondsIn("float32"), await secondsIn("bfloat16")];
  return {
    stepSeconds: { none, float32, bfloat16 },
    speedup: { float32: none / float32, bfloat16: none / bfloat16 },
  };
}
