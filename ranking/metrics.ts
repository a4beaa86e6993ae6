import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Answer } from "./answer.ts";
import { type Example, gradesOf, isAnswerable, isLabelled } from "./example.ts";
import { hits, ndcg, ratio } from "./gain.ts";
import { BLOCKS, type Phase } from "./names.ts";
import { caseOf } from "./parse.ts";
import { namesIn } from "./rewards.ts";

export const CUTOFFS = [1, 3, 5] as const;

/** Reports complete each ranking to this length, and so can measure further down. */
export const COMPLETED_LENGTH = 10;
const COMPLETED_CUTOFFS = [...CUTOFFS, COMPLETED_LENGTH] as const;

/** A relevant item counts as missed when it is not ranked this high. */
const MISS_CUTOFF = 5;

/** What a ranker said of one example. Repeats and names from outside the pool use a position and earn nothing. */
export interface Prediction {
  readonly ranking: readonly string[];
  /** Only from rankers that pick a slate first. */
  readonly slate?: readonly string[];
  /** Only from rankers that write text: whether every block was there. */
  readonly wellFormed?: boolean;
  /** The ranking, continued in the ranker's own order of preference. */
  readonly completed?: readonly string[];
  /** What it earns under a run's config. `total` weighs the rank by `train.lambda`. */
  readonly rewards?: Readonly<Record<"slate" | "rank" | "total", number>>;
  /** What a custom reward measured beside that, by name. */
  readonly measures?: Metrics;
}

/**
 * Fractions by name: `recall@k`, `ndcg@k`, `precision@k` and `hit@k`; where there is a slate, `slate_precision`,
 * `slate_recall`, `slate_f1`, `slate_miss` and `rank_drop`, and for passages of which none is relevant, `slate_rejection`; where there is text, `well_formed`; where the ranking was
 * completed, `completed_recall@k` and `completed_ndcg@k`. Rewards, which need not be fractions, are
 * `slate_reward`, `rank_reward` and `reward`.
 */
export type Metrics = Readonly<Record<string, number>>;

/** The metric that chooses RL's weights. `auto` is the reward of the phases that a custom reward scores. */
export function choosingMetric(
  { validation: { metric } }: Config,
  phases: readonly Phase[] = ["slate"],
): string {
  return metric !== "auto" ? metric : phases.length === 1 ? `${phases[0]}_reward` : "reward";
}

/** Whether a metric is one that a custom reward measured. Those may not be named as ours are. */
export function isMeasure(name: string): boolean {
  return /^(?!(slate|rank)_|(well_formed|loss|reward)$)[A-Za-z]\w*$/.test(name);
}

/** The names of the measures that any of these rows has. */
export function measuresIn(rows: readonly object[]): string[] {
  return [...new Set(rows.flatMap(Object.keys))].filter(isMeasure);
}

/** A model's answer as it stands, unrepaired. Where the format has no rank block, the slate's order is the ranking. */
export function predictionOf(answer: Answer, format: Format): Prediction {
  const blocks = BLOCKS[format];
  return {
    ranking: namesIn(blocks.includes("rank") ? answer.rank : answer.slate),
    ...(blocks.includes("slate") && { slate: namesIn(answer.slate) }),
    wellFormed: caseOf(answer, format) === 1,
  };
}

/** Each metric's mean over the examples that have it. `predictions` are in the order of `examples`. */
export function evaluate(
  examples: readonly Example[],
  predictions: readonly Prediction[],
  cutoffs?: readonly number[],
): Metrics {
  const means = new MetricMeans();
  examples.forEach((example, index) => means.add(measure(example, predictions[index], cutoffs)));
  return means.metrics;
}

/** The running mean of each metric, over the examples that have it. */
export class MetricMeans {
  readonly #totals = new Map<string, { sum: number; count: number }>();

  add(metrics: Metrics): void {
    for (const [name, value] of Object.entries(metrics)) {
      const total = this.#totals.getOrInsert(name, { sum: 0, count: 0 });
      total.sum += value;
      total.count++;
    }
  }

  get metrics(): Metrics {
    return Object.fromEntries([...this.#totals].map(([name, { sum, count }]) => [name, sum / count]));
  }
}

/** One example's metrics; without labels, only those that need none. NDCG's ideal list holds all relevant items, whatever the slate. */
export function measure(
  example: Example,
  prediction: Prediction,
  cutoffs: readonly number[] = CUTOFFS,
): Metrics {
  const relevant = gradesOf(example);
  const { ranking, slate, wellFormed, completed, rewards } = prediction;
  const hasLabels = relevant.size > 0;
  const isEmpty = Number(slate?.length === 0);
  return {
    ...(hasLabels && rankingMetrics(ranking, relevant, cutoffs)),
    ...(hasLabels && slate && slateMetrics(slate, ranking, relevant)),
    ...(slate && example.unanswerable && { slate_f1: isEmpty }),
    ...(slate && example.task === "evidence" && isLabelled(example) && !isAnswerable(example) &&
      { slate_rejection: isEmpty }),
    ...(wellFormed !== undefined && { well_formed: Number(wellFormed) }),
    ...(rewards && { slate_reward: rewards.slate, rank_reward: rewards.rank, reward: rewards.total }),
    ...prediction.measures,
    ...(hasLabels && completed && completedMetrics(completed, relevant)),
  };
}

function rankingMetrics(
  ranking: readonly string[],
  relevant: Example["relevant"],
  cutoffs: readonly number[],
): Metrics {
  const atCutoffs = (name: string, value: (k: number) => number): Metrics =>
    Object.fromEntries(cutoffs.map((k) => [`${name}@${k}`, value(k)]));
  return {
    ...atCutoffs("recall", (k) => ratio(hits(ranking, relevant, k), relevant.size)),
    ...atCutoffs("ndcg", (k) => ndcg(ranking, relevant, k)),
    ...atCutoffs("precision", (k) => hits(ranking, relevant, k) / k),
    ...atCutoffs("hit", (k) => Math.min(1, hits(ranking, relevant, k))),
  };
}

function completedMetrics(completed: readonly string[], relevant: Example["relevant"]): Metrics {
  return Object.fromEntries(COMPLETED_CUTOFFS.flatMap((k) => [
    [`completed_recall@${k}`, ratio(hits(completed, relevant, k), relevant.size)],
    [`completed_ndcg@${k}`, ndcg(completed, relevant, k)],
  ]));
}

/** `slate_miss`, `rank_drop` and `recall@5` partition the relevant items, so they add up to 1. */
function slateMetrics(
  slate: readonly string[],
  ranking: readonly string[],
  relevant: Example["relevant"],
): Metrics {
  const offered = new Set(slate);
  const top = ranking.slice(0, MISS_CUTOFF);
  const missed = [...relevant.keys()].filter((id) => !top.includes(id));
  const dropped = missed.filter((id) => offered.has(id)).length;
  const found = hits(slate, relevant);
  return {
    slate_precision: ratio(found, offered.size),
    slate_recall: ratio(found, relevant.size),
    slate_f1: ratio(2 * found, offered.size + relevant.size),
    slate_miss: ratio(missed.length - dropped, relevant.size),
    rank_drop: ratio(dropped, relevant.size),
  };
}
