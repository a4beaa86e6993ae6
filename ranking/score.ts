import { mean, sum } from "../base/lists.ts";
import type { Config } from "../configs/config.ts";
import type { Answer } from "./answer.ts";
import type { Example } from "./example.ts";
import { type Advantages, groupAdvantages, isFlat, type Rewards } from "./method.ts";
import type { Phase } from "./names.ts";
import { caseOf } from "./parse.ts";
import { rewards } from "./rewards.ts";

/** A completion, as far as scoring needs it. */
export interface Written {
  readonly text: string;
  readonly answer: Answer;
}

/** The completions of one prompt. */
export interface WrittenGroup {
  readonly example: Example;
  readonly completions: readonly Written[];
}

export interface PhaseScore {
  /** `null` where a custom reward failed. */
  readonly reward: number | null;
  readonly advantage: number;
}

export interface CompletionScore extends Readonly<Record<Phase, PhaseScore>> {
  readonly case: 1 | 2 | 3;
}

export interface GroupScore {
  readonly completions: readonly CompletionScore[];
  readonly advantages: readonly Advantages[];
  /** A message for each time that a custom reward failed. */
  readonly failures: readonly string[];
}

/** A group's advantages, from what its completions earned: by default, the built-in rewards. */
export function scoreGroup(
  { example, completions }: WrittenGroup,
  { reward, prompt: { format }, train }: Config,
  earned: readonly Rewards[] = completions.map(({ answer }) => rewards(answer, example, reward, format)),
  advantages: readonly Advantages[] = groupAdvantages(earned, train),
): GroupScore {
  return {
    completions: completions.map(({ answer }, index) => ({
      case: caseOf(answer, format),
      slate: { reward: earned[index].slate, advantage: advantages[index].slate },
      rank: { reward: earned[index].rank, advantage: advantages[index].rank },
    })),
    advantages,
    failures: [],
  };
}

/** What a step's groups earned, for progress lines and logs. */
export interface ScoreSummary {
  readonly slateReward: number;
  readonly rankReward: number;
  /** The fraction of completions that have every block. */
  readonly wellFormed: number;
  /** The fraction of groups whose advantages are all zero. */
  readonly flatGroups: number;
  readonly rewardFailures: number;
}

export function summarize(groups: readonly GroupScore[]): ScoreSummary {
  const completions = groups.flatMap((group) => group.completions);
  return {
    slateReward: mean(completions.flatMap(({ slate }) => slate.reward ?? [])),
    rankReward: mean(completions.flatMap(({ rank }) => rank.reward ?? [])),
    wellFormed: mean(completions.map((completion) => Number(completion.case === 1))),
    flatGroups: mean(groups.map((group) => Number(isFlat(group)))),
    rewardFailures: sum(groups.map((group) => group.failures.length)),
  };
}
