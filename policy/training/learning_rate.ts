import type { OptimizerSettings } from "../../configs/schema/training.ts";

/** The rate of `step` (from 0) in a stage of `steps`: a linear rise to `peak`, then the configured decay. */
export function learningRateAt(
  step: number,
  steps: number,
  peak: number,
  { warmup, decay }: Pick<OptimizerSettings, "warmup" | "decay">,
): number {
  const rising = Math.ceil(warmup * steps);
  if (step < rising) return peak * (step + 1) / rising;
  const progress = (step - rising) / Math.max(1, steps - rising);
  return peak * { none: 1, linear: 1 - progress, cosine: (1 + Math.cos(Math.PI * progress)) / 2 }[decay];
}
