import type { Answer } from "../ranking/answer.ts";
import type { Example } from "../ranking/example.ts";
import type { Advantages } from "../ranking/method.ts";

/** What a completion's tokens mean. */
export interface Reading {
  readonly text: string;
  readonly answer: Answer;
  /** For each token, the bits `SLATE_PHASE` and `RANK_PHASE` of the losses that train it. */
  readonly phases: Uint8Array;
}

/** One sampled answer. Its tokens reach the learner as they are, never through text. */
export interface Completion extends Reading {
  readonly tokens: Int32Array;
  /** Each token's log-probability after temperature and any grammar mask, before top-p. */
  readonly logProbs: Float32Array;
}

/** A prompt's tokens, and whether its history or passages were shortened to fit. */
export interface Prompt {
  readonly tokens: Int32Array;
  readonly shortened: boolean;
}

/** The completions of one prompt. */
export interface Group {
  readonly example: Example;
  readonly prompt: Prompt;
  readonly completions: readonly Completion[];
}

/** A group with each completion's advantage in each phase. */
export interface ScoredGroup extends Group {
  readonly advantages: readonly Advantages[];
}
