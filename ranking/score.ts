import { mean, sum } from "../base/lists.ts";
import type { Config } from "../configs/config.ts";
import type { Answer } from "./answer.ts";
import { attempt, forReward, loadRewardModule, type RewardModule } from "./custom.ts";
import type { Example } from "./example.ts";
import { type Advantages, groupAdvantages, isFlat, type Rewards } from "./method.ts";
import type { Phase } from "./names.ts";
import { caseOf } from "./parse.ts";
import { namesIn, rewards } from "./rewards.ts";

/** A completion, as far as scoring needs it. */
export interface Written {
  readonly text: string;
  readonly answer: Answer;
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

/** Scores the completions of one prompt. A custom reward that fails is listed in `failures`, and never thrown. */
export type GroupScorer = (
  group: { example: Example; completions: readonly Written[] },
) => Promise<GroupScore>;

/** @throws InputError if `reward.module` cannot be used. */
export async function openGroupScorer(config: Config): Promise<GroupScorer> {
  const custom = config.reward.module === undefined ? {} : await loadRewardModule(config.reward.module);
  return async ({ example: given, completions }) => {
    const example = config.reward.module === undefined ? given : forReward(given);
    const failures: string[] = [];
    const earned = await Promise.all(completions.map((one) => earn(one, example, config, custom, failures)));
    const advantages = groupAdvantages(earned, config.train);
    return {
      completions: completions.map(({ answer }, index) => ({
        case: caseOf(answer, config.prompt.format),
        slate: { reward: earned[index].slate, advantage: advantages[index].slate },
        rank: { reward: earned[index].rank, advantage: advantages[index].rank },
      })),
      advantages,
      failures,
    };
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

async function earn(
  { text, answer }: Written,
  example: Example,
  config: Config,
  custom: RewardModule,
  failures: string[],
): Promise<Rewards> {
  const builtIn = rewards(answer, example, config.reward, config.prompt.format);
  const earned: Record<Phase, number | null> = { ...builtIn };
  for (const phase of ["slate", "rank"] as const) {
    if (!custom[phase] || !answer[phase]) continue;
    const blocks = { slate: namesIn(answer.slate), rank: namesIn(answer.rank) };
    const result = await attempt(custom[phase], { example, text, ...blocks, builtIn: builtIn[phase] });
    if (result instanceof Error) {
      failures.push(`The ${phase} reward failed on example ${JSON.stringify(example.id)}: ${result.message}`);
    }
    earned[phase] = result instanceof Error ? null : result;
  }
  return earned;
}
