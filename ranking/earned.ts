/** The configured reward of answers that were not sampled: greedy ones, and the baselines'. */
import { mapBatches } from "../base/batches.ts";
import { range } from "../base/lists.ts";
import type { Config } from "../configs/config.ts";
import type { Entry } from "./answer.ts";
import type { Example } from "./example.ts";
import type { Prediction } from "./metrics.ts";
import { BLOCKS, writeCompletion } from "./names.ts";
import type { GroupScorer, Written } from "./score.ts";

/** Gives predictions, in the order of their examples, their `rewards`. */
export type Rewarder = (
  examples: readonly Example[],
  predictions: readonly Prediction[],
) => Promise<Prediction[]>;

/** A custom reward runs on this many examples at once. */
const CONCURRENCY = 128;

/** Where a custom reward fails, the prediction gets none, and is left out of the mean. */
export function rewarder(score: GroupScorer, config: Config): Rewarder {
  const reward = async (example: Example, prediction: Prediction): Promise<Prediction> => {
    const { completions: [{ slate, rank }] } = await score({
      example,
      completions: [asWritten(example, prediction, config)],
    });
    if (slate.reward === null || rank.reward === null) return prediction;
    const total = slate.reward + config.train.lambda * rank.reward;
    return { ...prediction, rewards: { slate: slate.reward, rank: rank.reward, total } };
  };
  return (examples, predictions) =>
    mapBatches(
      range(examples.length),
      CONCURRENCY,
      (batch) => Promise.all(batch.map((i) => reward(examples[i], predictions[i]))),
    );
}

/** A model's answer as it stands. A ranker that writes no text is cut to the caps, since it knows nothing of them. */
function asWritten(example: Example, prediction: Prediction, { reward, prompt }: Config): Written {
  const { ranking, wellFormed } = prediction;
  const slate = prediction.slate ?? ranking.slice(0, reward.slate_cap);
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
    // Only a custom reward reads the text.
    text: reward.module === undefined ? "" : writeCompletion(example, blocks, prompt.format, prompt),
  };
}
