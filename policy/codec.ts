import type { Example } from "../ranking/example.ts";
import type { Prompt, Reading } from "./group.ts";

/** A position in a grammar. Immutable, so that a group's completions can share the start. */
export interface GrammarState {
  /** The tokens that may come next. None: the completion is over. */
  readonly allowed: readonly number[];
  /** The state after one of the allowed tokens. */
  next(token: number): GrammarState;
}

/** Holds one example's completions to the format and the pool. Sampler and learner walk the same one. */
export interface Grammar {
  /** Every token that any state allows, once each. Logits are computed for these alone. */
  readonly alphabet: readonly number[];
  readonly start: GrammarState;
}

/** The ids that a supervised completion names. The format decides which of the two blocks are written. */
export interface Target {
  readonly slate: readonly string[];
  readonly rank: readonly string[];
}

/** A completion that is cut within its first block, with the tokens of each possible next entry. */
export interface OpenBlock {
  readonly tokens: readonly number[];
  /** For each candidate, the tokens that would make it the next entry. */
  readonly names: readonly (readonly number[])[];
  /** The tokens that may follow an entry, where one name can be the start of another. */
  readonly nameEnds: readonly number[];
}

/** How a model reads examples and writes answers, under one format and one pair of caps. */
export interface Codec {
  /** Tokens that end a free completion. The one that did is kept as its last token. */
  readonly stopTokens: ReadonlySet<number>;
  /** Throws what `prompt` would, at less cost. */
  check(example: Example): void;
  /**
   * @param maxTokens A lower limit than the model's own, which is met as far as shortening can.
   * @throws InputError naming the example, if this model cannot take it or it cannot be made to fit.
   */
  prompt(example: Example, maxTokens?: number): Prompt;
  /**
   * `undefined` when decoding is free.
   * @param options.forTarget A supervised target may be shorter than `rollout.fill` allows.
   */
  grammar(example: Example, options?: { forTarget: boolean }): Grammar | undefined;
  read(example: Example, tokens: Int32Array): Reading;
  /** The completion that says `target`. The grammar for targets, if there is one, accepts it. */
  write(example: Example, target: Target): Int32Array;
  /** The start of the completion whose first block begins with the ids `written`. */
  openBlock(example: Example, written: readonly string[]): OpenBlock;
}
