import type { Example } from "./example.ts";
import type { Metrics } from "./metrics.ts";
import type { TrainingStage } from "./stages.ts";

/** RL's step 0 validates the weights that RL starts from. */
export interface Validation {
  readonly stage: TrainingStage;
  readonly step: number;
  readonly metrics: Metrics;
  /** In RL, the one that chooses the weights. */
  readonly metric?: string;
}

export interface DataSummary {
  readonly task: Example["task"];
  /** Whether this is the generated catalogue, whose figures say nothing about real data. */
  readonly generated: boolean;
  readonly fingerprint: string;
  /** What was skipped or cut, and what the pools lack. */
  readonly notes?: readonly string[];
  readonly examples: Readonly<Record<"train" | "validation" | "test", number>>;
}

/** A run's report.json. */
export interface Report {
  readonly format: number;
  readonly seed: number;
  readonly data: DataSummary;
  readonly steps: Readonly<Record<TrainingStage, number>>;
  /** Time by stage, summed over launches, without the steps that were taken twice. */
  readonly seconds: Readonly<Record<TrainingStage | "test", number>> & { readonly encode?: number };
  /** The row of `test` that model/ holds, and the step that validation chose in each stage. */
  readonly model: string;
  readonly chosen: Readonly<Partial<Record<TrainingStage, number>>>;
  readonly validations: readonly Validation[];
  /** The first validated RL step at which slate recall, and NDCG@5, reached 90% of its peak. */
  readonly steps_to_90?: { readonly slate: number; readonly rank: number };
  /** With a custom reward: the calls that it answered for this run, over all launches. */
  readonly reward_calls?: number;
  /** By method: the baselines first, then each stage's model. */
  readonly test: Readonly<Record<string, Metrics>>;
  /** For a pointer policy that recommends: the same on the test examples whose relevant items are all rare. */
  readonly rare?: { readonly examples: number; readonly test: Report["test"] };
  /** The number of items, if validation and the test ranked them all in place of the examples' pools. */
  readonly catalogue?: number;
  /** Then, for a log, the paper's protocol: test examples, each ranked within its own pool of random items. */
  readonly paper_protocol?: { readonly examples: number; readonly test: Report["test"] };
}

/** An item with fewer rows than this in the log's training period is rare. */
export const RARE_ROWS = 5;
