/** Where a run stands, and its headline figures. */
import type { Metrics } from "../../ranking/metrics.ts";
import { BLOCKS } from "../../ranking/names.ts";
import type { Report } from "../../ranking/report.ts";
import { choosingMetric } from "../../ranking/metrics.ts";
import { TRAINING_STAGES, type TrainingStage } from "../../ranking/stages.ts";
import type { Baselines, RunStart, RunStatus } from "../events.ts";
import { type History, RECENT_STEPS, type StageHistory } from "../history.ts";
import { duration } from "../run_text.ts";
import { QUALITY_METRICS, strongestFirst, unitOf } from "./charts.ts";
import { formatFixed, formatValue, metricLabel } from "./format.ts";
import type { Stages, Tiles } from "./view.ts";

export const STAGE_LABELS = { "pretrain": "Pretraining", "warm-start": "Warm start", "rl": "RL" } as const;

/** All that is known of a run at one moment. */
export interface Snapshot {
  readonly run: Omit<RunStart, "history" | "validations">;
  readonly history: History;
  readonly report?: Report;
  readonly ended: boolean;
}

type Tile = Tiles["tiles"][number];

/** The last stage that has taken a step. */
export function latestStage({ stages }: History): TrainingStage | undefined {
  return TRAINING_STAGES.findLast((stage) => stages[stage].step > 0);
}

export function baselinesOf({ run, history }: Snapshot): Baselines {
  return { ...run.baselines(), ...history.baselines };
}

/** The metric that chooses RL's weights. */
export function decisiveMetric({ run, history }: Snapshot): string {
  return history.stages.rl.validation?.metric ?? choosingMetric(run.config);
}

export function stagesOf({ run, history, report, ended }: Snapshot, status: RunStatus): Stages {
  const training = TRAINING_STAGES.filter((stage) => run.steps[stage] > 0).map((stage) => {
    const { step, totals } = history.stages[stage];
    const isCurrent = status.stage === stage;
    const steps = isCurrent ? status.steps : run.steps[stage];
    const spent = report?.seconds[stage] ??
      (totals.get("step_seconds") ?? 0) + (totals.get("validation_seconds") ?? 0);
    // Validation may have ended a stage before its last step.
    const isOver = step === steps || (step > 0 && (!isCurrent || report !== undefined));
    const detail = isOver
      ? `${formatValue(step)} steps in ${duration(spent)}`
      : step === 0 && !isCurrent
      ? `up to ${formatValue(steps)} steps`
      : `${formatValue(step)} of ${formatValue(steps)} steps`;
    return {
      label: STAGE_LABELS[stage],
      detail,
      share: isOver ? 1 : step / steps,
      active: isCurrent && !ended,
    };
  });
  const testing = status.stage === "test";
  const share = report ? 1 : testing ? status.step / status.steps : 0;
  const test = {
    label: "Test",
    detail: `${testing ? `${Math.floor(100 * share)}% of ` : ""}${
      formatValue(run.data.examples.test)
    } examples`,
    share,
    active: testing && !ended,
  };
  return { kind: "stages", stages: [...encodingStage(status, ended), ...training, test] };
}

/** Shown only while it lasts. */
function encodingStage({ stage, step, steps }: RunStatus, ended: boolean): Stages["stages"] {
  if (stage !== "encode") return [];
  const detail = `${formatValue(step)} of ${formatValue(steps)} inputs`;
  return [{ label: "Encoding", detail, share: step / steps, active: !ended }];
}

export function tilesOf(snapshot: Snapshot, status: RunStatus): Tiles {
  const { report, history, ended } = snapshot;
  const stage = latestStage(history);
  const training = stage ? [...trainingTiles(snapshot, stage), stepTimeTile(history.stages[stage])] : [];
  return {
    kind: "tiles",
    tiles: [...report ? [testTile(report)] : [], ...training, ...ended ? [] : timeTile(status)],
  };
}

function trainingTiles(snapshot: Snapshot, stage: TrainingStage): Tile[] {
  const { step, recent: { means } } = snapshot.history.stages[stage];
  const recent = (name: string): Tile => ({
    label: metricLabel(name),
    value: formatFixed(means[name] ?? NaN, 3),
    detail: `over steps ${formatValue(Math.max(1, step - RECENT_STEPS + 1))}–${formatValue(step)}`,
  });
  if (stage !== "rl") return [recent("loss")];
  const rewards = BLOCKS[snapshot.run.config.prompt.format].map((phase) => recent(`${phase}_reward`));
  return [...validationTiles(snapshot), ...rewards];
}

function testTile({ test, model }: Report): Tile {
  const { [model]: ours, ...others } = test;
  return comparedTile("Test", QUALITY_METRICS.find((name) => name in ours) ?? "reward", ours, others);
}

/** The metric that chooses the weights. If the baselines lack that, as they do a custom reward, the headline too. */
function validationTiles(snapshot: Snapshot): Tile[] {
  const { metrics } = snapshot.history.stages.rl.validation ?? {};
  if (!metrics) return [];
  const [decisive, baselines] = [decisiveMetric(snapshot), baselinesOf(snapshot)];
  const headline = strongestFirst(baselines, decisive).length > 0
    ? decisive
    : QUALITY_METRICS.find((name) => name in metrics) ?? decisive;
  return [...new Set([decisive, headline])].filter((name) => name in metrics)
    .map((name) => comparedTile("Latest validation", name, metrics, baselines));
}

/** Compares `ours` with the best of `others`. */
function comparedTile(split: string, metric: string, ours: Metrics, others: Baselines): Tile {
  const [[best], unit] = [strongestFirst(others, metric), unitOf(metric)];
  const signed = (lead: number): string =>
    unit === "percent" ? formatFixed(100 * lead, 1, "+") : formatFixed(lead, 3, "+");
  return {
    label: `${split}: ${metricLabel(metric)}`,
    value: formatValue(ours[metric], unit),
    detail: best ? `${signed(ours[metric] - best.value)} against ${best.label}` : "",
  };
}

function stepTimeTile({ recent: { means: { step_seconds: seconds, examples } } }: StageHistory): Tile {
  const detail = `${formatValue(examples / seconds)} examples a second`;
  return { label: "Time of a step", value: formatValue(seconds, "seconds"), detail };
}

function timeTile({ stage, remainingSeconds }: RunStatus): Tile[] {
  if (remainingSeconds === undefined) return [];
  const detail = `${stage === "encode" ? "at least" : "estimated"}, until the report`;
  return [{ label: "Time left", value: duration(Math.max(1, remainingSeconds)), detail }];
}
