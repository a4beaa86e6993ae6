import { z } from "zod";
import { whole } from "./fields.ts";

export const backendName = z.enum(["cpu", "xla", "tensorflow", "webgpu"]);

export const precision = z.enum(["float32", "bfloat16"]);

/** A GPU's index, or `"cpu"` to run a GPU back end without one on purpose. */
export const device = z.union([whole(0, 1023), z.literal("cpu")]);

export const compute = z.strictObject({
  backend: backendName.default("cpu").describe(
    "What runs the model, unless `rollout` or `learner` names its own.",
  ),
  precision: precision.default("float32").describe(
    "What large matmuls round their operands to. Sums, weights and the optimizer stay in 32 bits. " +
      "`bfloat16` needs the `xla` back end, or `cpu` and AVX2; otherwise a run says so, and computes in `float32`.",
  ),
  threads: whole(1, 1024).optional().describe(
    "Threads of each process on `cpu`. If unset, a share of the cores.",
  ),
});

export type BackendName = z.infer<typeof backendName>;
export type Precision = z.infer<typeof precision>;
export type Device = z.infer<typeof device>;
