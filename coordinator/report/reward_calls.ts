import { sum } from "../../base/lists.ts";
import type { Prepared } from "../../policy/kind.ts";
import { cutSearch } from "../../ranking/baselines/slates.ts";
import type { ActiveRun } from "../run.ts";

/** Says how many calls a custom reward will get if no two answers are the same. */
export function announceRewardCalls({ plan, rewards, progress }: ActiveRun, data: Prepared): void {
  const { config: { train, rollout, validation, reward }, steps, counting, kind } = plan;
  const { phases, heuristics } = rewards;
  if (phases.length === 0) return;
  const firstStage = steps.rl > 0 && kind.firstStage ? 1 : 0;
  const baselines = counting.length + data.rows.length + firstStage;
  const rows = baselines +
    [heuristics.length, steps["warm-start"] || progress.chosen["warm-start"] || plan.spec.earlier, steps.rl]
      .filter(Boolean)
      .length;
  const { sizes, examples } = cutSearch(reward);
  const cuts = phases.includes("slate") ? baselines * sizes.length + heuristics.length : 0;
  const validations = steps.rl && 1 + firstStage + Math.ceil(steps.rl / validation.every);
  const calls = {
    "RL": phases.length * steps.rl * train.prompts_per_step * (1 + train.resample_flat) * rollout.group_size,
    "validation": phases.length * validations * data.validation.length,
    "the baselines' cuts": cuts * Math.min(data.validation.length, examples),
    "the test": phases.length * rows * data.test.length,
  };
  const count = (value: number): string => value.toLocaleString("en");
  const parts = Object.entries(calls).filter(([, value]) => value > 0).map(([use, value]) =>
    `${count(value)} for ${use}`
  );
  const made = rewards.calls() ? ` It has made ${count(rewards.calls()!)}.` : "";
  rewards.notes.forEach((note) => progress.notice(note));
  progress.notice(
    `The run makes at most ${count(sum(Object.values(calls)))} calls of its reward: ${parts.join(", ")}. ` +
      `Equal answers share a call.${made}`,
  );
}
