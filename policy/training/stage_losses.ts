import type { Example } from "../../ranking/example.ts";
import type { Group, ScoredGroup } from "../group.ts";
import type { Tape } from "../nn/autodiff/tape.ts";
import type { Parameters } from "../nn/parameters.ts";

/** The loss of one batch. */
export interface Loss {
  /** The prompt and completion tokens that it computes. */
  readonly tokens: number;
  /** Gives `loss`, and in RL `kl` and `clipped`. If `tape` takes gradients, it gains those of the loss. */
  compute(tape: Tape): Promise<Partial<Record<string, number>>>;
}

export interface SupervisedOptions {
  readonly seed: number;
  /** False in validation, which has no dropout. */
  readonly training: boolean;
  /** The weights at the start of the stage, if it keeps them. */
  readonly reference?: Parameters;
}

/** What the trainer needs of a kind of policy. */
export interface StageLosses {
  pretrain(examples: readonly Example[], options: SupervisedOptions): Loss;
  warmStart(examples: readonly Example[], options: SupervisedOptions): Loss | Promise<Loss>;
  reinforce(groups: readonly ScoredGroup[], reference?: Parameters): Promise<Loss>;
  /** The log-probability of each token, by group and completion, under the sampler's temperature and mask. */
  logProbs(groups: readonly Group[]): Promise<Float32Array[][]>;
}
