import { sum } from "../base/lists.ts";
import type { GroupSample, RlMeasures, StepRecord } from "../monitoring/events.ts";
import type { StepReply } from "../proto/learner_pb.ts";
import { type GroupScore, summarize } from "../ranking/score.ts";
import type { Sampled } from "./rollouts.ts";
import type { Batch } from "./schedule.ts";

/** What happened in one step. */
export interface Outcome {
  readonly batch: Batch;
  readonly update: StepReply;
  readonly rl?: Reinforced;
}

interface Reinforced {
  readonly sampled: Sampled;
  readonly scores: readonly GroupScore[];
  readonly scoreSeconds: number;
}

export function stepRecord({ batch, update, rl }: Outcome, seconds: number): StepRecord {
  return {
    stage: batch.stage,
    step: batch.step,
    loss: update.loss,
    gradient_norm: update.gradientNorm,
    learning_rate: batch.learningRate,
    applied: update.applied,
    examples: batch.examples.length,
    tokens: update.tokens,
    step_seconds: tidy(seconds),
    learn_seconds: tidy(update.learnSeconds),
    learner_wait_seconds: tidy(seconds - update.learnSeconds - update.publishSeconds),
    ...(rl && rlMeasures(rl, update)),
  };
}

export function firstGroup({ sampled, scores }: Reinforced): GroupSample {
  const [{ example, completions }] = sampled.groups;
  return {
    step: sampled.batch.step,
    example,
    completions: completions.map(({ text, answer }, index) => ({
      text,
      answer,
      ...scores[0].completions[index],
    })),
  };
}

/** Seconds, to the microsecond. */
export function tidy(seconds: number): number {
  return Math.max(0, Math.round(seconds * 1e6) / 1e6);
}

function rlMeasures({ sampled, scores, scoreSeconds }: Reinforced, update: StepReply): RlMeasures {
  const { groups, staleness, seconds } = sampled;
  const summary = summarize(scores);
  return {
    slate_reward: summary.slateReward,
    rank_reward: summary.rankReward,
    well_formed: summary.wellFormed,
    flat_groups: summary.flatGroups,
    reward_failures: summary.rewardFailures,
    kl: update.kl,
    clipped: update.clipped,
    staleness,
    prompt_tokens: sum(groups.map(({ prompt }) => prompt.tokens.length)),
    completion_tokens: sum(
      groups.flatMap(({ completions }) => completions.map(({ tokens }) => tokens.length)),
    ),
    shortened_prompts: groups.filter(({ prompt }) => prompt.shortened).length,
    sample_seconds: tidy(seconds.sample),
    score_seconds: tidy(scoreSeconds),
    sync_seconds: tidy(update.publishSeconds + seconds.sync),
    sampler_wait_seconds: tidy(seconds.wait),
    weights_checksum: update.state?.published.at(-1)?.checksum ?? "",
  };
}
