import type { Rewards } from "../rewards/rewards.ts";
import type { Plan } from "./plan.ts";
import type { Progress } from "./progress.ts";
import type { LearnerClient } from "./step/learner_client.ts";
import type { Rollouts } from "./step/rollouts.ts";
import type { RunPaths } from "./storage/run_folder.ts";

/** What the stages work with. `progress` may start anywhere; a stage does only what is left of it. */
export interface ActiveRun {
  readonly plan: Plan;
  readonly paths: RunPaths;
  readonly learner: LearnerClient;
  readonly rollouts: Rollouts;
  readonly progress: Progress;
  readonly rewards: Rewards;
  readonly signal: AbortSignal;
  /** Takes what has to last until the run ends. */
  readonly owned: AsyncDisposableStack;
}
