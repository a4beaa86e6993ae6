import type { Example, UserSequence } from "../../../ranking/example.ts";
import { WindowBatches } from "./windows.ts";

/** The scorer first trains without the held-out users, and then goes on with all. */
export type ScorerKind = "held-out" | "all";

/**
 * A stage takes `epochs` epochs, but at most `pace` times the square root of an epoch's steps. A large log overfits in
 * fewer epochs than a small one needs to converge.
 */
const LENGTHS = { "held-out": { epochs: 14, pace: 120 }, all: { epochs: 10, pace: 90 } };
/** Even a tiny log needs this many steps an epoch for the optimizer to get anywhere. */
const MIN_EPOCH_STEPS = 6;
const MAX_STEPS = 6000;
/** Windows are no shorter than this, even where the examples' histories are. */
const MIN_HISTORY = 10;
const VALIDATIONS = 3;

export interface ScorerPlan {
  readonly batches: WindowBatches;
  /** The learning rate should fall to 0 over these. */
  readonly steps: number;
  readonly validateEvery: number;
}

/** Sizes a stage to its sequences. Windows are as long as the longest history of `train`, up to `max_history`. */
export function planScorer(
  kind: ScorerKind,
  sequences: readonly UserSequence[],
  train: readonly Example[],
  settings: { readonly max_history: number; readonly batch_size: number; readonly seed: number },
): ScorerPlan {
  const longest = train.reduce((most, { history }) => Math.max(most, history.length), MIN_HISTORY);
  const history = Math.min(settings.max_history, longest);
  const batches = new WindowBatches(sequences, history, settings.batch_size, settings.seed);
  const { epochs, pace } = LENGTHS[kind];
  const epoch = Math.max(MIN_EPOCH_STEPS, batches.epochSteps);
  const steps = Math.ceil(Math.min(epochs * epoch, pace * Math.sqrt(epoch), MAX_STEPS));
  return { batches, steps, validateEvery: Math.ceil(steps / VALIDATIONS) };
}
