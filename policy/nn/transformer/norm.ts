import type { Tensor } from "@tensorflow/tfjs";
import { rmsNorm } from "../../../compute/fused.ts";
import { tf } from "../../../compute/tfjs.ts";
import type { Architecture } from "./architecture.ts";

/** RMSNorm over the last axis. */
export function normalise(input: Tensor, weight: Tensor, architecture: Architecture): Tensor {
  return rmsNorm(input, architecture.zeroCentredNorms ? tf.add(weight, 1) : weight, architecture.normEpsilon);
}
