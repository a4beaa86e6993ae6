import type { Config } from "../configs/config.ts";
import type { Answer } from "../ranking/answer.ts";
import type { Example } from "../ranking/example.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Phase } from "../ranking/names.ts";
import type { DataSummary, Report, Validation } from "../ranking/report.ts";
import type { CompletionScore } from "../ranking/score.ts";
import type { RunStage, TrainingStage } from "../ranking/stages.ts";

/** What every step reports. docs/evaluation.md defines each field. */
interface StepBasics {
  readonly stage: TrainingStage;
  /** From 1 within the stage. */
  readonly step: number;
  readonly loss: number;
  readonly gradient_norm: number;
  readonly learning_rate: number;
  readonly applied: boolean;
  readonly examples: number;
  readonly tokens: number;
  readonly step_seconds: number;
  readonly learn_seconds: number;
  readonly learner_wait_seconds: number;
  /** On steps that were validated: `loss` in the warm start, the ranking metrics in RL. */
  readonly validation?: Metrics;
  readonly validation_seconds?: number;
}

export type PhaseDiagnostics = Readonly<
  Partial<Record<`${Phase}_${"entropy" | "repeats" | "unknown" | "cut_off"}`, number>>
>;

/** What an RL step adds. */
export interface RlMetrics extends PhaseDiagnostics {
  readonly slate_reward: number;
  readonly rank_reward: number;
  readonly well_formed: number;
  readonly flat_groups: number;
  readonly resampled_groups: number;
  /** Only with a custom reward. */
  readonly reward_calls?: number;
  readonly reward_failures: number;
  readonly kl: number;
  readonly clipped: number;
  readonly staleness: number;
  readonly prompt_tokens: number;
  readonly completion_tokens: number;
  readonly shortened_prompts: number;
  readonly cut_off_completions: number;
  readonly sample_seconds: number;
  readonly score_seconds: number;
  readonly sync_seconds: number;
  readonly sampler_wait_seconds: number;
  readonly weights_bytes: number;
  readonly weights_checksum: string;
}

/** One line of metrics.jsonl. */
export type StepRecord = StepBasics & Partial<RlMetrics>;

/** One prompt of an RL step, with its completions and their rewards. */
export interface GroupSample {
  readonly step: number;
  readonly example: Example;
  readonly completions: readonly (CompletionScore & { readonly text: string; readonly answer: Answer })[];
}

/** What `status --json` prints. proto/coordinator.proto describes each field. */
export interface RunStatus {
  readonly stage: RunStage;
  readonly step: number;
  readonly steps: number;
  readonly pid: number;
  readonly natsPid: number;
  readonly elapsedSeconds: number;
  readonly remainingSeconds?: number;
  readonly metrics: Metrics;
  readonly recent: Metrics;
  readonly validation: Metrics;
  readonly actors: readonly ActorStatus[];
}

export interface ActorStatus {
  readonly name: string;
  readonly role: string;
  readonly host: string;
  readonly pid: number;
  readonly state: string;
  readonly restarts: number;
  readonly backend: string;
  readonly device: string;
  readonly weightsVersion: number;
  readonly weightsChecksum: string;
}

/** Rankers' metrics on the validation split, by name. */
export type Baselines = Readonly<Record<string, Metrics>>;

/** A run whose servers have just started. */
export interface RunStart {
  readonly dir: string;
  /** What to type to go on, should it stop. */
  readonly resumeCommand: string;
  readonly config: Config;
  readonly data: DataSummary;
  /** How many of the validation examples are used. */
  readonly validated: number;
  readonly steps: Readonly<Record<TrainingStage, number>>;
  /** The coordinator's gRPC address, and the NATS servers. */
  readonly address: string;
  readonly nats: readonly string[];
  /** The dashboard's URL with its token, if it is served. */
  readonly dashboard?: string;
  /** What a resumed run had already reported. */
  readonly history: readonly StepRecord[];
  readonly validations: readonly Validation[];
  /** The counting baselines on the validation split, computed when first asked for. */
  baselines(): Baselines;
  status(): RunStatus;
  /** Tells every observer. */
  notice(message: string): void;
}

/** Gets each step once and in order, even when a fault makes the run repeat it. Hooks must be quick. */
export interface Observer {
  start?(run: RunStart): void | Promise<void>;
  step?(record: StepRecord): void;
  validation?(validation: Validation): void;
  /** The policy's own baselines, such as its encoder alone, once they exist. */
  baselines?(rows: Baselines): void;
  /** The first group of each RL step. */
  group?(sample: GroupSample): void;
  /** A warning, a restart or a change in the number of actors. */
  notice?(message: string): void;
  finish?(report: Report): void | Promise<void>;
  /** The last call, however the run ended. */
  close?(): void | Promise<void>;
}
