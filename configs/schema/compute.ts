import { z } from "zod";
import { whole } from "./fields.ts";

export const backendName = z.enum(["cpu", "tensorflow", "webgpu"]);

/** A GPU's index, or `"cpu"` to run a GPU back end without one on purpose. */
export const device = z.union([whole(0, 1023), z.literal("cpu")]);

export const compute = z.strictObject({
  backend: backendName.default("cpu").describe(
    "What runs the model, unless `rollout` or `learner` names its own.",
  ),
  threads: whole(1, 1024).optional().describe(
    "Threads of each process on `cpu`. If unset, a share of the cores.",
  ),
});

export type BackendName = z.infer<typeof backendName>;
export type Device = z.infer<typeof device>;
