import type { StepRecord } from "../../monitoring/events.ts";
import type { WeightsRef } from "../../policy/kind.ts";
import type { Validation } from "../../ranking/report.ts";
import { TRAINING_STAGES, type TrainingStage } from "../../ranking/stages.ts";

/** A finished step; step 0 is the start of its stage. */
export interface Position {
  readonly stage: TrainingStage;
  readonly step: number;
}

/** The weights that a stage ends with. */
export interface Choice {
  readonly weights: WeightsRef;
  readonly step: number;
  /** Their validation score; higher is better. */
  readonly score?: number;
}

/** The coordinator's part of a checkpoint. Batches and seeds follow from the position, so this is all of it. */
export interface RunState {
  position: Position;
  /** The record of the step at `position`, while its validation is still to be done. */
  unvalidated?: StepRecord;
  /**
   * The last weights of pretraining, which are the starting ones if it has no steps; each later stage's best. Rounds
   * of pretraining go by their own names. Without a warm start, RL began at `start`. `first-stage` is there if it beat RL.
   */
  readonly chosen: Partial<Record<string, Choice>>;
  readonly validations: Validation[];
  readonly seconds: Record<TrainingStage, number> & { encode?: number };
}

export function initialState(): RunState {
  return {
    position: { stage: "pretrain", step: 0 },
    chosen: {},
    validations: [],
    seconds: { "pretrain": 0, "warm-start": 0, "rl": 0 },
  };
}

export function isAfter(a: Position, b: Position): boolean {
  return (TRAINING_STAGES.indexOf(a.stage) - TRAINING_STAGES.indexOf(b.stage) || a.step - b.step) > 0;
}
