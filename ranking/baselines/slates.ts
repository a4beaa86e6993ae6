/** A ranker orders its pool but picks no slate. To compare it with a policy, its ranking is cut into a slate. */
import { mean, range, subsample } from "../../base/lists.ts";
import type { Config } from "../../configs/config.ts";
import type { Limits } from "../../configs/schema/limits.ts";
import type { RewardSettings } from "../../configs/schema/method.ts";
import type { Rewarder } from "../earned.ts";
import type { Example } from "../example.ts";
import { withinLimits } from "../limits.ts";
import { COMPLETED_LENGTH, type Prediction } from "../metrics.ts";
import { byScoreWithRandomTies } from "../order.ts";

const THRESHOLDS = 30;

/**
 * The sizes of slate that are tried, and on how many validation examples at most. A reader's calls are costly, so it
 * gets a few sizes, from the smallest until one earns less than the one before.
 */
export function cutSearch(
  { slate_cap, reader_url }: RewardSettings,
): { sizes: number[]; examples: number; isGreedy: boolean } {
  const isGreedy = reader_url !== undefined;
  const sizes = isGreedy
    ? [...[1, 2, 3, 5, 10].filter((size) => size < slate_cap), slate_cap]
    : range(slate_cap).map((fewer) => slate_cap - fewer);
  return { sizes, examples: isGreedy ? 200 : 1000, isGreedy };
}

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

/** Predicts for a batch of examples. */
export type Predictor = (examples: readonly Example[]) => Promise<Prediction[]>;

/**
 * A ranker's predictor, under the cut that earns the best slate reward on `validation`.
 * @param cuts Those to choose from. Default: the sizes of {@link cutSearch} and, without a reader, thresholds on the scores.
 */
export async function withSlates(
  validation: readonly Example[],
  order: (examples: readonly Example[]) => Ordered[] | Promise<Ordered[]>,
  { reward: settings, limits }: Pick<Config, "reward" | "limits">,
  reward: Rewarder,
  cuts?: readonly Cut[],
): Promise<Predictor> {
  const { sizes, examples, isGreedy } = cutSearch(settings);
  const tuning = subsample(validation, examples);
  const ordered = await order(tuning);
  cuts ??= [
    ...sizes.map((size) => () => size),
    ...isGreedy ? [] : thresholdSizes(ordered, settings.slate_cap, 1),
    ...isGreedy || !tuning.some(({ unanswerable }) => unanswerable)
      ? []
      : thresholdSizes(ordered, settings.slate_cap, 0),
  ]
    .map((size) => cutAt(size, limits));
  const cutAll = (
    cut: Cut,
    ordered: readonly Ordered[],
    examples: readonly Example[],
  ): Promise<Prediction[]> =>
    Promise.all(examples.map(async (example, index) => {
      // A heuristic chooses from the whole pool, and may know nothing of the limits.
      const { slate = [], ranking, completed } = await cut(ordered[index], example);
      return {
        ranking: withinLimits(example, ranking, limits),
        slate: withinLimits(example, slate, limits),
        completed,
      };
    }));
  const meanRewards: number[] = [];
  for (const cut of cuts) {
    const answers = await reward(tuning, await cutAll(cut, ordered, tuning), "slate");
    meanRewards.push(mean(answers.map(({ rewards }) => rewards!.slate)));
    if (isGreedy && meanRewards.at(-1)! < Math.max(...meanRewards)) break;
  }
  const best = cuts[meanRewards.indexOf(Math.max(...meanRewards))];
  return async (examples) => await cutAll(best, await order(examples), examples);
}

/** How many of a ranking are in its slate. */
type Size = (ordered: Ordered) => number;

function thresholdSizes(ordered: readonly Ordered[], slateCap: number, shortest: number): Size[] {
  const scores = ordered.flatMap(({ scores = [] }) => scores.slice(0, slateCap)).sort((a, b) => b - a);
  // Denser among the high scores, where the best threshold is when slates are short.
  const thresholds = range(scores.length > 0 ? THRESHOLDS : 0)
    .map((index) => scores[Math.floor(scores.length * (index / THRESHOLDS) ** 1.5)]);
  const above = (least: number) => ({ scores = [] }: Ordered): number =>
    Math.max(shortest, scores.slice(0, slateCap).filter((score) => score >= least).length);
  return thresholds.map(above);
}

/** Cuts what is left of a ranking without the candidates that would break a limit. */
function cutAt(size: Size, limits: Limits): Cut {
  return ({ ranking: whole, scores }, example) => {
    const ranking = withinLimits(example, whole, limits);
    const kept = new Set(ranking);
    const length = size({ ranking, scores: scores?.filter((_, at) => kept.has(whole[at])) });
    return { ranking, slate: ranking.slice(0, length), completed: whole.slice(0, COMPLETED_LENGTH) };
  };
}
