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

/** A stage with no set end warms up as one of `WARMUP_OF` steps does, and keeps its peak until step `PEAK_UNTIL`. */
const [WARMUP_OF, PEAK_UNTIL] = [300, 100];

/** As {@link learningRateAt}, for a stage that validation ends. Any decay is then by the inverse square root. */
export function openEndedRateAt(
  step: number,
  peak: number,
  { warmup, decay }: Pick<OptimizerSettings, "warmup" | "decay">,
): number {
  const falling = decay === "none" ? 1 : Math.min(1, Math.sqrt(PEAK_UNTIL / (step + 1)));
  return falling * learningRateAt(step, WARMUP_OF, peak, { warmup, decay: "none" });
}
