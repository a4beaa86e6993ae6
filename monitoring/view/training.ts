/** The charts of a run. */
import type { Config } from "../../configs/config.ts";
import { BLOCKS } from "../../ranking/names.ts";
import type { Curve } from "../curve.ts";
import type { Baselines } from "../events.ts";
import type { StageHistory } from "../history.ts";
import {
  chartOf,
  COLORS,
  perStep,
  QUALITY_METRICS,
  type Series,
  strongestFirst,
  unitOf,
  validated,
} from "./charts.ts";
import { metricLabel } from "./format.ts";
import type { Card, Content } from "./view.ts";

const SHARE = { unit: "percent", fromZero: true } as const;
const TIME = { unit: "seconds", fromZero: true } as const;

export function rewardCard({ steps }: StageHistory, { prompt }: Config): Card {
  const series = BLOCKS[prompt.format].map((phase) =>
    perStep(steps, `${phase}_reward`, COLORS[phase], metricLabel(phase))
  );
  return {
    title: "Reward",
    note: noteOn(steps, "Each phase's mean over a step's completions."),
    contents: [chartOf(series)],
  };
}

/** @param decisive The metric that chooses the weights. */
export function validationCard(
  { validations }: StageHistory,
  { train }: Config,
  { baselines, decisive, chosen }: { baselines: Baselines; decisive: string; chosen?: number },
): Card {
  const contents = [...new Set([decisive, ...QUALITY_METRICS, "slate_f1", "reward"])].map((name) => ({
    name: metricLabel(name),
    ...chartOf([validated(validations, name, COLORS.model, train.algorithm)], {
      unit: unitOf(name),
      levels: strongestFirst(baselines, name),
      chosen,
    }),
  }));
  const note = `Greedy answers, against the baselines. ${metricLabel(decisive)} chooses the weights.`;
  return { title: "Validation", note: noteOn(validations, note), contents };
}

/** What RL will have to beat. */
export function baselinesCard(baselines: Baselines): Card {
  const contents = [...QUALITY_METRICS, "slate_f1"].map((name): Content => (
    { kind: "bars", name: metricLabel(name), bars: strongestFirst(baselines, name) }
  ));
  return { title: "Baselines", note: "On the validation split.", contents };
}

export function missesCard({ validations }: StageHistory): Card {
  const series = [
    validated(validations, "slate_miss", COLORS.slate),
    validated(validations, "rank_drop", COLORS.rank),
  ];
  return {
    title: "Misses",
    note: noteOn(validations, "Relevant items that the slate or the top 5 lost."),
    contents: [chartOf(series, SHARE)],
  };
}

export function signalCard({ steps }: StageHistory): Card {
  const series = [
    perStep(steps, "well_formed", COLORS.model),
    perStep(steps, "flat_groups", COLORS.second),
    perStep(steps, "clipped", COLORS.third),
  ];
  const note = noteOn(steps, "A flat group has equal rewards, so its advantages are zero.");
  return { title: "Learning signal", note, width: "half", contents: [chartOf(series, SHARE)] };
}

export function optimizerCard({ steps }: StageHistory): Card {
  const contents = ["gradient_norm", "loss", "kl", "learning_rate", "staleness"].map((name) =>
    single(steps, name)
  );
  return {
    title: "Optimizer",
    note: noteOn(steps, "The learner's side of each step."),
    width: "half",
    contents,
  };
}

export function supervisedCard(title: string, { steps, validations }: StageHistory, chosen?: number): Card {
  const losses = [
    perStep(steps, "loss", COLORS.model, "Training"),
    validated(validations, "loss", COLORS.second, "Validation"),
  ];
  return {
    title,
    note: steps.width > 1 ? noteOn(steps, "") : undefined,
    width: "half",
    contents: [
      { name: "Loss", ...chartOf(losses, { chosen: validations.isEmpty ? undefined : chosen }) },
      single(steps, "gradient_norm"),
      single(steps, "learning_rate"),
    ],
  };
}

export function speedCards({ steps }: StageHistory): Card[] {
  const rates = Object.entries({
    examples: "Examples",
    completion_tokens: "Sampled tokens",
    tokens: "Trained tokens",
  })
    .map(([name, label]) => ({
      name: label,
      ...chartOf([perSecond(steps, name, `${label} a second`)], { fromZero: true }),
    }));
  const work = [
    perStep(steps, "step_seconds", COLORS.model, "Whole step"),
    perStep(steps, "sample_seconds", COLORS.second, "Sample"),
    perStep(steps, "score_seconds", COLORS.fifth, "Score"),
    perStep(steps, "learn_seconds", COLORS.third, "Learn"),
    perStep(steps, "sync_seconds", COLORS.fourth, "Send weights"),
  ];
  const waits = [
    perStep(steps, "learner_wait_seconds", COLORS.third, "Learner"),
    perStep(steps, "sampler_wait_seconds", COLORS.second, "Rollout actors"),
  ];
  return [
    { title: "Throughput", note: noteOn(steps, "Without validations and checkpoints."), contents: rates },
    {
      title: "Time of a step",
      note: noteOn(steps, "Its parts can overlap."),
      contents: [chartOf(work, TIME)],
    },
    {
      title: "Waiting",
      note: noteOn(steps, "The side that waits less is the bottleneck."),
      contents: [chartOf(waits, TIME)],
    },
  ];
}

function single(steps: Curve, name: string): Content {
  const series = { ...perStep(steps, name, COLORS.model), noisy: name !== "learning_rate" };
  return { name: series.label, ...chartOf([series], { fromZero: name !== "loss" }) };
}

function perSecond(steps: Curve, name: string, label: string): Series {
  const seconds = steps.trace("step_seconds");
  const rates = [...steps.trace(name)].map(([step, amount]) =>
    [step, amount / (seconds.get(step) ?? NaN)] as const
  );
  return { label, color: COLORS.model, noisy: true, trace: new Map(rates) };
}

/** Adds how many values a point of the curve averages. */
function noteOn({ width }: Curve, note: string): string {
  return width > 1 ? `${note} A point averages ${width} values.`.trim() : note;
}
