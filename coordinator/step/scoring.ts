import { stopwatch } from "../../base/stopwatch.ts";
import type { GroupScore } from "../../ranking/score.ts";
import type { Rewards } from "../../rewards/rewards.ts";
import type { Sampled } from "./rollouts.ts";

/** A step's groups with their rewards and advantages. */
export interface Scored extends Sampled {
  readonly scores: readonly GroupScore[];
  readonly scoreSeconds: number;
  /** The calls of a custom reward that the step has made, in this launch or an earlier one. */
  readonly rewardCalls?: number;
  /** If flat groups were replaced: the scores before that, and how many more groups were sampled. */
  readonly resampled?: { readonly first: readonly GroupScore[]; readonly groups: number };
}

export async function scoreStep(sampled: Sampled, rewards: Rewards): Promise<Scored> {
  const lap = stopwatch();
  const purpose = `rl ${sampled.batch.step}`;
  const scores = await rewards.scoreStep(sampled.groups, purpose);
  return { ...sampled, scores, scoreSeconds: lap(), rewardCalls: rewards.calls(purpose) };
}
