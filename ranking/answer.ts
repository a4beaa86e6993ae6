/** One name in a block, as written. */
export interface Entry {
  /** The candidate's id, or the trimmed text when it names no candidate. */
  readonly name: string;
  readonly inPool: boolean;
}

/** What a completion says, unrepaired: repeats and unknown names are kept. A block that is missing is `undefined`. */
export interface Answer {
  readonly slate?: readonly Entry[];
  readonly rank?: readonly Entry[];
}

/** The bits that say, for each token of a completion, which phase's loss trains it. Tags have neither. */
export const SLATE_PHASE = 1;
export const RANK_PHASE = 2;
