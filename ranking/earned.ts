/** The configured reward of answers that were not sampled: greedy ones, and the baselines'. */
import type { Config } from "../configs/config.ts";
import type { Entry } from "./answer.ts";
import type { Example } from "./example.ts";
import { withinLimits } from "./limits.ts";
import type { Prediction } from "./metrics.ts";
import { BLOCKS, type Phase, writeCompletion } from "./names.ts";
import type { Written } from "./score.ts";

/**
 * Gives predictions, in the order of their examples, their `rewards`: all of them, or it throws.
 * @param only The one phase whose reward is wanted, which saves a custom reward's calls for the other.
 */
export type Rewarder = (
  examples: readonly Example[],
  predictions: readonly Prediction[],
  only?: Phase,
) => Promise<Prediction[]>;

/** A model's answer as it stands. A ranker that writes no text is cut to the caps and limits, since it knows nothing of them. */
export function asWritten(
  example: Example,
  prediction: Prediction,
  { reward, prompt, limits }: Config,
): Written {
  const { ranking, wellFormed } = prediction;
  const slate = prediction.slate ?? withinLimits(example, ranking, limits).slice(0, reward.slate_cap);
  const rank = wellFormed === undefined
    ? ranking.filter((id) => slate.includes(id)).slice(0, reward.rank_cap)
    : ranking;
  const pool = new Set(example.candidates.map(({ id }) => id));
  const block = (names: readonly string[]): Entry[] | undefined =>
    names.length === 0 && wellFormed === false
      ? undefined
      : names.map((name) => ({ name, inPool: pool.has(name) }));
  const blocks = { slate, rank };
  return {
    answer: Object.fromEntries(BLOCKS[prompt.format].map((phase) => [phase, block(blocks[phase])])),
    // Only a reward module reads the text.
    text: reward.module === undefined ? "" : writeCompletion(example, blocks, prompt.format, prompt),
  };
}
