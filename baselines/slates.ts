/** A ranker orders its pool but picks no slate. To be compared with a policy, it gets the cut that suits it best. */
import { mean, range, spread } from "../base/lists.ts";
import type { Rewarder } from "../ranking/earned.ts";
import type { Example } from "../ranking/example.ts";
import { COMPLETED_LENGTH, type Prediction } from "../ranking/metrics.ts";
import { byScore } from "../ranking/order.ts";

/** A cut is chosen on this many validation examples at most. */
const TUNING_EXAMPLES = 1000;
const THRESHOLDS = 30;

/** A pool in a ranker's order. `scores`, if they can be compared between pools, are in the same order. */
export interface Ordered {
  readonly ranking: readonly string[];
  readonly scores?: readonly number[];
}

export function orderedBy(example: Example, scores: ArrayLike<number>): Ordered {
  return { ranking: byScore(example, scores), scores: Array.from(scores).sort((a, b) => b - a) };
}

type Cut = (ordered: Ordered) => Prediction;

/** The fixed size of slate, or the threshold on scores, that earns the best slate reward on the validation examples. */
async function bestCut(
  validation: readonly Example[],
  ordered: readonly Ordered[],
  slateCap: number,
  reward: Rewarder,
): Promise<Cut> {
  const scores = ordered.flatMap(({ scores = [] }) => scores.slice(0, slateCap)).sort((a, b) => b - a);
  // Denser among the high scores, where the best threshold is when slates are short.
  const thresholds = range(scores.length > 0 ? THRESHOLDS : 0)
    .map((index) => scores[Math.floor(scores.length * (index / THRESHOLDS) ** 1.5)]);
  const cuts = [
    ...range(slateCap).map((fewer) => cutAt(() => slateCap - fewer)),
    ...thresholds.map((least) =>
      cutAt(({ scores = [] }) =>
        Math.max(1, scores.slice(0, slateCap).filter((score) => score >= least).length)
      )
    ),
  ];
  const earned: number[] = [];
  for (const cut of cuts) {
    earned.push(
      mean((await reward(validation, ordered.map(cut))).flatMap(({ rewards }) => rewards?.slate ?? [])),
    );
  }
  return cuts[earned.indexOf(Math.max(...earned))];
}

function cutAt(size: (ordered: Ordered) => number): Cut {
  return (ordered) => ({
    ranking: ordered.ranking,
    slate: ordered.ranking.slice(0, size(ordered)),
    completed: ordered.ranking.slice(0, COMPLETED_LENGTH),
  });
}

/** The test predictions of a ranker, with slates cut as validation suggests. */
export async function withSlates(
  { validation, test }: Readonly<Record<"validation" | "test", readonly Example[]>>,
  order: (examples: readonly Example[]) => Ordered[] | Promise<Ordered[]>,
  slateCap: number,
  reward: Rewarder,
): Promise<Prediction[]> {
  const tuning = spread(validation, TUNING_EXAMPLES);
  const cut = await bestCut(tuning, await order(tuning), slateCap, reward);
  return (await order(test)).map(cut);
}
