/** When validation ends a stage before its last step. */
import { mean } from "../../base/lists.ts";
import type { Config } from "../../configs/config.ts";
import type { Validation } from "../../ranking/report.ts";
import type { RunState } from "../storage/state.ts";

/** Higher is better. It is always finite, so that it can be stored as JSON and so that a stage always chooses something. */
export function scoreOf({ metrics, metric = "loss" }: Validation): number {
  const score = metric === "loss" ? -metrics.loss : metrics[metric];
  return Number.isFinite(score) ? score : -Number.MAX_VALUE;
}

/**
 * A supervised stage stalls when its best loss is `validation.patience` validations old. RL's gains are small beside
 * the noise of one validation, so it stalls when the mean of its latest ones is no better than that of those before.
 */
export function hasStalled(
  { position: { stage, step }, chosen, validations }: RunState,
  config: Config,
): boolean {
  const { validation: { every, patience = Infinity }, train } = config;
  if (stage !== "rl") return step - (chosen[stage]?.step ?? step) >= every * patience;
  const scores = validations.filter((one) => one.stage === "rl" && one.metric).map(scoreOf);
  return train.steps === "auto" && scores.length >= 2 * train.patience &&
    mean(scores.slice(-train.patience)) <= mean(scores.slice(-2 * train.patience, -train.patience));
}

/** How many steps RL is expected to take in all, when it has taken `step` and may take `most`. */
export function expectedRlSteps(
  step: number,
  most: number,
  { validation: { every }, train }: Config,
): number {
  const validations = Math.max(train.patience - 1, Math.floor(step / every)) + train.patience;
  return train.steps === "auto" ? Math.min(most, every * validations) : most;
}
