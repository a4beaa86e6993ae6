/** A ranker orders its pool but picks no slate. To compare it with a policy, its ranking is cut into a slate. */
import { mean, range, subsample } from "../../base/lists.ts";
import type { Rewarder } from "../earned.ts";
import type { Example } from "../example.ts";
import { COMPLETED_LENGTH, type Prediction } from "../metrics.ts";
import { byScoreWithRandomTies } from "../order.ts";

/** A cut is chosen on this many validation examples at most. */
export const TUNING_EXAMPLES = 1000;
const THRESHOLDS = 30;

/** A pool in a ranker's order. `scores`, if they can be compared between pools, are in the same order. */
export interface Ordered {
  readonly ranking: readonly string[];
  readonly scores?: readonly number[];
}

export function orderedBy(example: Example, scores: ArrayLike<number>): Ordered {
  return {
    ranking: byScoreWithRandomTies(example, scores),
    scores: Array.from(scores).sort((a, b) => b - a),
  };
}

/** A rule that cuts a ranking into a slate. */
export type Cut = (ordered: Ordered, example: Example) => Prediction | Promise<Prediction>;

/**
 * The test predictions of a ranker, under the cut that earns the best slate reward on validation.
 * @param cuts Those to choose from. Default: each size of slate up to `slateCap`, and thresholds on the scores.
 */
export async function withSlates(
  { validation, test }: Readonly<Record<"validation" | "test", readonly Example[]>>,
  order: (examples: readonly Example[]) => Ordered[] | Promise<Ordered[]>,
  slateCap: number,
  reward: Rewarder,
  cuts?: readonly Cut[],
): Promise<Prediction[]> {
  const tuning = subsample(validation, TUNING_EXAMPLES);
  const ordered = await order(tuning);
  cuts ??= plainCuts(ordered, slateCap);
  const meanRewards: number[] = [];
  for (const cut of cuts) {
    const answers = await reward(tuning, await cutAll(cut, ordered, tuning), "slate");
    meanRewards.push(mean(answers.map(({ rewards }) => rewards!.slate)));
  }
  const best = cuts[meanRewards.indexOf(Math.max(...meanRewards))];
  return await cutAll(best, await order(test), test);
}

function cutAll(cut: Cut, ordered: readonly Ordered[], examples: readonly Example[]): Promise<Prediction[]> {
  return Promise.all(ordered.map((one, index) => cut(one, examples[index])));
}

function plainCuts(ordered: readonly Ordered[], slateCap: number): Cut[] {
  const scores = ordered.flatMap(({ scores = [] }) => scores.slice(0, slateCap)).sort((a, b) => b - a);
  // Denser among the high scores, where the best threshold is when slates are short.
  const thresholds = range(scores.length > 0 ? THRESHOLDS : 0)
    .map((index) => scores[Math.floor(scores.length * (index / THRESHOLDS) ** 1.5)]);
  const above = (least: number) => ({ scores = [] }: Ordered): number =>
    Math.max(1, scores.slice(0, slateCap).filter((score) => score >= least).length);
  return [...range(slateCap).map((fewer) => () => slateCap - fewer), ...thresholds.map(above)].map(cutAt);
}

function cutAt(size: (ordered: Ordered) => number): Cut {
  return (ordered) => ({
    ranking: ordered.ranking,
    slate: ordered.ranking.slice(0, size(ordered)),
    completed: ordered.ranking.slice(0, COMPLETED_LENGTH),
  });
}
