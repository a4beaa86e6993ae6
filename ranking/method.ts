/**
 * F-GRPO and GRPO: a group's rewards give its advantages, those give each token its weights, and those give the loss.
 * Equation numbers are the paper's. Before this page come ./parse.ts and ./rewards.ts; after it,
 * policy/nn/autodiff/tape.ts takes the loss's gradient.
 */
import type { Tensor } from "@tensorflow/tfjs";
import { mean } from "../base/lists.ts";
import type { Config } from "../configs/config.ts";
import type { TrainSettings } from "../configs/schema/training.ts";
import { RANK_PHASE, SLATE_PHASE } from "./answer.ts";
import type { Phase } from "./names.ts";

/** One completion's rewards; `null` where a custom reward failed. */
export type Rewards = Readonly<Record<Phase, number | null>>;

/** One completion's advantages. Under GRPO both phases hold the joint advantage. */
export type Advantages = Readonly<Record<Phase, number>>;

/** F-GRPO centres each phase's reward by itself (equation 4). GRPO centres their weighted sum (equation 8). */
export function groupAdvantages(
  group: readonly Rewards[],
  { algorithm, lambda, scale_advantages }: TrainSettings,
): Advantages[] {
  const centre = scale_advantages ? scaledAdvantages : advantages;
  if (algorithm === "grpo") {
    const joint = group.map(({ slate, rank }) =>
      slate === null || rank === null ? null : slate + lambda * rank
    );
    return centre(joint).map((advantage) => ({ slate: advantage, rank: advantage }));
  }
  const rank = centre(group.map(({ rank }) => rank));
  return centre(group.map(({ slate }) => slate)).map((slate, index) => ({ slate, rank: rank[index] }));
}

/**
 * Centres rewards on their mean. Equal rewards give exact zeros, so the learner can skip the group. A failed
 * reward says nothing about its completion: it stays out of the mean and gets no advantage.
 */
export function advantages(rewards: readonly (number | null)[]): number[] {
  const known = rewards.filter((reward) => reward !== null);
  const baseline = known.every((reward) => reward === known[0]) ? known[0] : mean(known);
  return rewards.map((reward) => reward === null ? 0 : reward - baseline);
}

/** Keeps a group of nearly equal rewards from getting large advantages. */
const LEAST_DEVIATION = 1e-4;

/** Not in the paper. As the first GRPO has them: divided by the rewards' sample standard deviation. */
function scaledAdvantages(rewards: readonly (number | null)[]): number[] {
  const centred = advantages(rewards);
  const degrees = Math.max(1, rewards.filter((reward) => reward !== null).length - 1);
  return centred.map((advantage) =>
    advantage / (Math.hypot(...centred) / Math.sqrt(degrees) + LEAST_DEVIATION)
  );
}

/** A flat group is one whose advantages are all 0. Only the KL term and the entropy bonus give it a gradient. */
export function isFlat(group: { readonly advantages: readonly Advantages[] }): boolean {
  return group.advantages.every(({ slate, rank }) => !slate && !rank);
}

/** What the loss needs to know of each token. The weights hold all averaging, so micro-batches' losses add up. */
export type TokenTerms<Values> = {
  /** The log-probability under the policy that sampled it. */
  readonly oldLogProbs: Values;
  /** The log-probability under the policy that RL started from. Needed only if `beta` is above 0. */
  readonly refLogProbs?: Values;
  /** 1 on the tokens of either phase; 0 on tags and padding. */
  readonly mask: Values;
  /** Averages over the tokens of both phases. */
  readonly tokenWeight: Values;
  readonly slateAdvantage: Values;
  readonly slateWeight: Values;
  readonly rankAdvantage: Values;
  readonly rankWeight: Values;
};

interface Sampled {
  readonly tokens: Int32Array;
  readonly logProbs: Float32Array;
  /** For each token, the bits of the phases that train it. */
  readonly phases: Uint8Array;
}

interface Weighted {
  readonly tokens: Int32Array;
  readonly terms: TokenTerms<Float32Array>;
}

/** Gives each token of a step its terms. A flat group is left out, but its completions still count in the mean. */
export function weighGroups<
  Group extends { completions: readonly Sampled[]; advantages: readonly Advantages[] },
>(
  groups: readonly Group[],
  { train, rollout }: Pick<Config, "train" | "rollout">,
): (Group & { readonly continuations: readonly Weighted[] })[] {
  const all = groups.flatMap(({ completions }) => completions);
  const lengthOf = lengths(all, train.average, rollout.max_tokens);
  return groups.filter((group) => !train.skip_flat || train.beta > 0 || train.entropy_bonus || !isFlat(group))
    .map((group) => {
      const bonuses = entropyBonuses(group.completions, train);
      const continuations = group.completions.map((one, index) => {
        const [own, bonus] = [group.advantages[index], bonuses[index]];
        const advantage = { slate: own.slate + bonus.slate, rank: own.rank + bonus.rank };
        return weighTokens(one, advantage, 1 / all.length, lengthOf, train);
      });
      return { ...group, continuations };
    });
}

/** What the sum over a completion's tokens with some phase's `bits` is divided by. */
type Length = (completion: Sampled, bits: number) => number;

/** The paper takes the completion's own length, DAPO the mean length in the step, and Dr. GRPO a constant. */
function lengths(all: readonly Sampled[], average: TrainSettings["average"], maxTokens: number): Length {
  const own: Length = ({ phases }, bits) => phases.filter((phase) => phase & bits).length;
  const means: number[] = [];
  const ofStep: Length = (_, bits) => means[bits] ??= mean(all.map((one) => own(one, bits)));
  return { completion: own, token: ofStep, constant: () => maxTokens }[average];
}

/** Not in the paper. The mean of -log p over a phase's tokens estimates its entropy, and is rewarded like anything else. */
function entropyBonuses(
  completions: readonly Sampled[],
  { entropy_bonus, algorithm }: TrainSettings,
): Advantages[] {
  if (entropy_bonus === 0) return completions.map(() => ({ slate: 0, rank: 0 }));
  const bonusesOf = (bits: number): number[] =>
    advantages(completions.map(({ logProbs, phases }) => {
      const own = [...logProbs].filter((_, token) => phases[token] & bits);
      return own.length > 0 ? -entropy_bonus * mean(own) : null;
    }));
  const [slate, rank] = [algorithm === "grpo" ? SLATE_PHASE | RANK_PHASE : SLATE_PHASE, RANK_PHASE].map(
    bonusesOf,
  );
  return completions.map((_, index) => ({ slate: slate[index], rank: rank[index] }));
}

/**
 * F-GRPO takes a mean over each phase's own tokens (equations 5 and 6), and `lambda` weighs the second (equation 7).
 * GRPO takes one mean over both phases' tokens (equation 3), and has `lambda` in its reward.
 */
function weighTokens(
  completion: Sampled,
  advantage: Advantages,
  weight: number,
  lengthOf: Length,
  train: TrainSettings,
): Weighted {
  // Nothing depends on what follows the last trained token.
  const length = completion.phases.findLastIndex((phase) => phase !== 0) + 1;
  const phases = completion.phases.subarray(0, length);
  const constant = (value: number): Float32Array => new Float32Array(length).fill(value);
  const meanOver = (bits: number, total: number): Float32Array => {
    const count = lengthOf(completion, bits);
    return new Float32Array(phases).map((phase) => phase & bits ? total / count : 0);
  };
  const tokenWeight = meanOver(SLATE_PHASE | RANK_PHASE, weight);
  const [slateWeight, rankWeight] = train.algorithm === "grpo"
    ? [tokenWeight, constant(0)]
    : [meanOver(SLATE_PHASE, weight), meanOver(RANK_PHASE, train.lambda * weight)];
  return {
    tokens: completion.tokens.subarray(0, length),
    terms: {
      oldLogProbs: completion.logProbs,
      mask: tokenWeight.map(Math.sign),
      tokenWeight,
      slateAdvantage: constant(advantage.slate),
      slateWeight,
      rankAdvantage: constant(advantage.rank),
      rankWeight,
    },
  };
}

/**
 * Not in the paper. GSPO gives all of a phase's tokens one ratio: the geometric mean of theirs. Moving the sampled
 * log-probabilities to that distance from the `present` ones gives its loss and its gradient, with no sum across
 * micro-batches. Under GRPO, the two phases are one sequence.
 */
export function withSequenceRatios<C extends Sampled>(
  completion: C,
  present: Float32Array,
  { algorithm }: TrainSettings,
): C {
  const { logProbs, phases } = completion;
  const sequenceOf = (token: number): number =>
    algorithm === "grpo" ? Math.sign(phases[token]) : phases[token];
  const shifted = present.slice();
  for (const tokens of Map.groupBy(logProbs.keys(), sequenceOf).values()) {
    const logRatio = mean(tokens.map((token) => present[token] - logProbs[token]));
    for (const token of tokens) shifted[token] -= logRatio;
  }
  return { ...completion, logProbs: shifted };
}

/** Past this, a ratio is clipped or the step is lost anyway. The bound keeps its gradient finite. */
const MAX_LOG_RATIO = 20;

/**
 * Equation 7: each phase's clipped surrogate, plus `beta` times the KL estimate. `clipped` is the share of tokens
 * whose ratio is outside the range. Tensors are used through their methods, so this file does not load TensorFlow.js.
 */
export function factorizedLoss(
  inputs: TokenTerms<Tensor> & { readonly logProbs: Tensor }, // each [tokens]
  { clip, clip_high = clip, beta }: Pick<TrainSettings, "clip" | "clip_high" | "beta">,
): { loss: Tensor; clipped: Tensor; kl?: Tensor } {
  const { logProbs, oldLogProbs, refLogProbs, mask, tokenWeight } = inputs;
  const logRatio = (to: Tensor, from: Tensor): Tensor => to.sub(from).mul(mask).minimum(MAX_LOG_RATIO);
  const ratio = logRatio(logProbs, oldLogProbs).exp();
  const clippedRatio = ratio.clipByValue(1 - clip, 1 + clip_high);
  const surrogate = (advantage: Tensor, weight: Tensor): Tensor =>
    ratio.mul(advantage).minimum(clippedRatio.mul(advantage)).mul(weight).sum().neg();

  const slateLoss = surrogate(inputs.slateAdvantage, inputs.slateWeight); // Equation 5
  const rankLoss = surrogate(inputs.rankAdvantage, inputs.rankWeight); // Equation 6
  const clipped = ratio.sub(clippedRatio).abs().greater(0).cast("float32").mul(tokenWeight).sum();
  const loss = slateLoss.add(rankLoss);
  if (beta === 0 || !refLogProbs) return { loss, clipped };

  const gap = logRatio(refLogProbs, logProbs);
  const kl = gap.exp().sub(gap).sub(1).mul(tokenWeight).sum();
  return { loss: loss.add(kl.mul(beta)), clipped, kl };
}
