import { unlessAborted } from "../../base/abort.ts";
import { stopwatch } from "../../base/stopwatch.ts";
import type { GroupScore, GroupScorer } from "../../ranking/score.ts";
import type { Sampled } from "./rollouts.ts";

/** A step's groups with their rewards and advantages. */
export interface Scored extends Sampled {
  readonly scores: readonly GroupScore[];
  readonly scoreSeconds: number;
  /** If flat groups were replaced: the scores before that, and how many more groups were sampled. */
  readonly resampled?: { readonly first: readonly GroupScore[]; readonly groups: number };
}

/** Scores a step's groups at once. A custom reward may be slow, so a run that stops does not wait for it. */
export function stepScorer(score: GroupScorer, signal: AbortSignal): (sampled: Sampled) => Promise<Scored> {
  return async (sampled) => {
    const lap = stopwatch();
    const scores = await unlessAborted(Promise.all(sampled.groups.map(score)), signal);
    return { ...sampled, scores, scoreSeconds: lap() };
  };
}
