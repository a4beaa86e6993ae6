import { sum } from "../../base/lists.ts";
import type { Config } from "../../configs/config.ts";
import type { GroupSample, RlMetrics, StepRecord } from "../../monitoring/events.ts";
import { isCutOff } from "../../policy/omissions.ts";
import type { StepReply } from "../../proto/learner_pb.ts";
import { summarize } from "../../ranking/score.ts";
import type { Batch } from "../step/schedule.ts";
import type { Scored } from "../step/scoring.ts";
import type { Position } from "../storage/state.ts";
import { phaseDiagnostics } from "./diagnostics.ts";

const SHOWN_HISTORY = 10;

/** What happened in one step. */
export interface StepResult {
  readonly batch: Batch;
  readonly update: StepReply;
  /** In RL. */
  readonly scored?: Scored;
}

export function stepRecord(
  { batch, update, scored }: StepResult,
  seconds: number,
  config: Config,
): StepRecord {
  return {
    stage: batch.stage,
    step: batch.step,
    loss: update.loss,
    gradient_norm: update.gradientNorm,
    learning_rate: batch.learningRate,
    applied: update.applied,
    examples: batch.examples.length,
    tokens: update.tokens,
    step_seconds: rounded(seconds),
    learn_seconds: rounded(update.learnSeconds),
    learner_wait_seconds: rounded(seconds - update.learnSeconds - update.publishSeconds),
    ...(scored && rlMeasures(scored, update, config)),
  };
}

export function firstGroup({ batch, groups, scores }: Scored): GroupSample {
  const [{ example, completions }] = groups;
  return {
    step: batch.step,
    example,
    completions: completions.map(({ text, answer }, index) => ({
      text,
      answer,
      ...scores[0].completions[index],
    })),
  };
}

/** A line of completions.jsonl. */
export function completionsRecord(
  { batch: { stage, step }, groups, scores }: Scored,
): Position & Record<string, unknown> {
  const [{ example: { id, query, history, shuffled }, completions }] = groups;
  return {
    stage,
    step,
    example: id,
    ...query ? { query } : { history: history.slice(-SHOWN_HISTORY) },
    ...shuffled?.ids && { ids: Object.fromEntries(shuffled.ids) },
    completions: completions.map(({ text }, index) => ({ text, ...scores[0].completions[index] })),
  };
}

/** Seconds, to the microsecond. */
export function rounded(seconds: number): number {
  return Math.max(0, Math.round(seconds * 1e6) / 1e6);
}

function rlMeasures(scored: Scored, update: StepReply, config: Config): RlMetrics {
  const { groups, scores, staleness, seconds, scoreSeconds, resampled } = scored;
  // Resampling drops the prompts that are always right or always wrong, so the rewards are those from before it.
  const summary = summarize(resampled?.first ?? scores);
  return {
    slate_reward: summary.slateReward,
    rank_reward: summary.rankReward,
    well_formed: summary.wellFormed,
    flat_groups: summary.flatGroups,
    resampled_groups: resampled?.groups ?? 0,
    ...phaseDiagnostics(groups.flatMap(({ completions }) => completions), config),
    ...scored.rewardCalls !== undefined && { reward_calls: scored.rewardCalls },
    reward_failures: summary.rewardFailures,
    kl: update.kl,
    clipped: update.clipped,
    staleness,
    prompt_tokens: sum(groups.map(({ prompt }) => prompt.tokens.length)),
    completion_tokens: sum(
      groups.flatMap(({ completions }) => completions.map(({ tokens }) => tokens.length)),
    ),
    shortened_prompts: groups.filter(({ prompt }) => prompt.shortened).length,
    cut_off_completions:
      groups.flatMap(({ completions }) => completions).filter((one) => isCutOff(one, config)).length,
    sample_seconds: rounded(seconds.sample),
    score_seconds: rounded(scoreSeconds),
    sync_seconds: rounded(update.publishSeconds + seconds.sync),
    sampler_wait_seconds: rounded(seconds.wait),
    weights_bytes: Number(update.weightsBytes),
    weights_checksum: update.state?.published.at(-1)?.checksum ?? "",
  };
}
