import { sum } from "../../base/lists.ts";
import type { TrainSettings } from "../../configs/schema/training.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../ranking/answer.ts";
import type { Completion, ScoredGroup } from "../group.ts";
import type { Continuation } from "./lesson.ts";

/** A group whose completions are ready for `policyLoss`. */
export interface CreditedGroup extends Pick<ScoredGroup, "example" | "prompt"> {
  readonly continuations: readonly Continuation[];
}

/** Gives each token of each group its advantage and its weight in `policyLoss`. */
export function creditedGroups(groups: readonly ScoredGroup[], train: TrainSettings): CreditedGroup[] {
  // A flat group has no gradient and is skipped, but it still counts among the completions.
  const completions = sum(groups.map((group) => group.completions.length));
  return groups
    .filter(({ advantages }) =>
      !train.skip_flat || train.beta > 0 || advantages.some(({ slate, rank }) => slate !== 0 || rank !== 0)
    )
    .map(({ example, prompt, completions: own, advantages }) => ({
      example,
      prompt,
      continuations: own.map((completion, index) =>
        credit(completion, advantages[index], 1 / completions, train)
      ),
    }));
}

function credit(
  completion: Completion,
  advantage: ScoredGroup["advantages"][number],
  share: number,
  { algorithm, lambda }: TrainSettings,
): Continuation {
  // Nothing depends on what follows the last trained token.
  const length = completion.phases.findLastIndex((phase) => phase !== 0) + 1;
  const phases = completion.phases.subarray(0, length);
  const constant = (value: number): Float32Array => new Float32Array(length).fill(value);
  const spread = (bits: number, total: number): Float32Array => {
    const count = phases.reduce((count, phase) => count + (phase & bits ? 1 : 0), 0);
    return constant(0).map((_, position) => (phases[position] & bits ? total / count : 0));
  };
  const tokenWeight = spread(SLATE_PHASE | RANK_PHASE, share);
  // GRPO has one advantage for all tokens, and lambda is already in its reward.
  const isJoint = algorithm === "grpo";
  return {
    tokens: completion.tokens.subarray(0, length),
    terms: {
      sampled: completion.logProbs,
      trained: tokenWeight.map(Math.sign),
      tokenWeight,
      slateAdvantage: constant(advantage.slate),
      slateWeight: isJoint ? tokenWeight : spread(SLATE_PHASE, share),
      rankAdvantage: constant(advantage.rank),
      rankWeight: isJoint ? constant(0) : spread(RANK_PHASE, lambda * share),
    },
  };
}
