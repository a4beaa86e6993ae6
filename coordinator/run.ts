import type { Splits } from "../data/splits.ts";
import type { Omissions } from "../policy/omissions.ts";
import type { Example } from "../ranking/example.ts";
import type { Prediction } from "../ranking/metrics.ts";
import type { Plan } from "./plan.ts";
import type { Progress } from "./progress.ts";
import type { LearnerClient } from "./step/learner_client.ts";
import type { Rollouts, Sampled } from "./step/rollouts.ts";
import type { Scored } from "./step/scoring.ts";
import type { RunPaths } from "./storage/run_folder.ts";
import type { WeightsRef } from "./storage/state.ts";

/** What the stages work with. `progress` may start anywhere; a stage does only what is left of it. */
export interface Run {
  readonly plan: Plan;
  readonly paths: RunPaths;
  readonly learner: LearnerClient;
  readonly rollouts: Rollouts;
  readonly progress: Progress;
  readonly score: (sampled: Sampled) => Promise<Scored>;
  readonly signal: AbortSignal;
}

/** What the work before the warm start hands on: the examples as the policy reads them, and its own results. */
export interface Prepared extends Splits<readonly Example[]> {
  /** What was skipped or cut on the way. */
  readonly notes: readonly string[];
  /** The report's rows so far: the baselines, then what pretraining taught. */
  readonly rows: readonly Row[];
  /** The policy's weights to go on from, if they are not simply the learner's present ones. */
  readonly weights?: WeightsRef;
  /** Adds the first stage's own files to a model folder. */
  save?(dir: string): Promise<void>;
}

/** A row of the report. */
export interface Row {
  readonly name: string;
  /** Only where the row is a model that could become model/. */
  readonly weights?: WeightsRef;
  /** Whether its predictions are too cheap to be worth storing. */
  readonly isCounting?: boolean;
  /** `examples` replace the test's, if the row has pools of its own. */
  predict(): Promise<{ predictions: Prediction[]; examples?: readonly Example[]; omissions?: Omissions[] }>;
}
