/** Where a run stands, and its headline figures. */
import type { Metrics } from "../../ranking/metrics.ts";
import { BLOCKS } from "../../ranking/names.ts";
import type { Report } from "../../ranking/report.ts";
import { TRAINING_STAGES, type TrainingStage } from "../../ranking/stages.ts";
import type { RunStart, RunStatus } from "../events.ts";
import { type History, RECENT_STEPS, type StageHistory } from "../history.ts";
import { duration } from "../run_text.ts";
import { QUALITY_METRICS } from "./charts.ts";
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

export function stagesOf({ run, history, report, ended }: Snapshot, status: RunStatus): Stages {
  const training = TRAINING_STAGES.filter((stage) => run.steps[stage] > 0).map((stage) => {
    const [{ step, totals }, steps] = [history.stages[stage], run.steps[stage]];
    const active = status.stage === stage && !ended;
    const spent = report?.seconds[stage] ??
      (totals.get("step_seconds") ?? 0) + (totals.get("validation_seconds") ?? 0);
    const left = active && status.remainingSeconds ? `, ${duration(status.remainingSeconds)} left` : "";
    // Validation may have ended a stage before its last step.
    const isOver = step === steps || (step > 0 && (report !== undefined || latestStage(history) !== stage));
    const detail = isOver
      ? `${formatValue(step)} steps in ${duration(spent)}`
      : `${formatValue(step)} of ${formatValue(steps)} steps${left}`;
    return { label: STAGE_LABELS[stage], detail, share: isOver ? 1 : step / steps, active };
  });
  const testing = status.stage === "test";
  const test = {
    label: "Test",
    detail: `${formatValue(run.data.examples.test)} examples`,
    share: report ? 1 : testing ? status.step / status.steps : 0,
    active: testing && !ended,
  };
  return { kind: "stages", stages: [...encodingStage(status, ended), ...training, test] };
}

/** Shown only while it lasts. */
function encodingStage(
  { stage, step, steps, remainingSeconds }: RunStatus,
  ended: boolean,
): Stages["stages"] {
  if (stage !== "encode") return [];
  const left = remainingSeconds ? `, ${duration(remainingSeconds)} left` : "";
  const detail = `${formatValue(step)} of ${formatValue(steps)} inputs${left}`;
  return [{ label: "Encoding", detail, share: step / steps, active: !ended }];
}

export function tilesOf(snapshot: Snapshot): Tiles {
  const { report, history } = snapshot;
  const stage = latestStage(history);
  const training = stage ? [...trainingTiles(snapshot, stage), stepTimeTile(history.stages[stage])] : [];
  return { kind: "tiles", tiles: report ? [testTile(report), ...training] : training };
}

function trainingTiles({ run, history }: Snapshot, stage: TrainingStage): Tile[] {
  const latest = history.stages[stage];
  const first = Math.max(1, latest.step - RECENT_STEPS + 1);
  const recent = (name: string): Tile => ({
    label: metricLabel(name),
    value: formatFixed(latest.recentMean(name), 3),
    detail: `over steps ${formatValue(first)}–${formatValue(latest.step)}`,
  });
  if (stage !== "rl") return [recent("loss")];
  const rewards = BLOCKS[run.config.prompt.format].map((phase) => recent(`${phase}_reward`));
  return [...validationTile(latest, run.baselines()), ...rewards];
}

function testTile({ test, model }: Report): Tile {
  const { [model]: ours, ...others } = test;
  return headlineTile("Test", ours, others);
}

function validationTile({ validation }: StageHistory, baselines: Readonly<Record<string, Metrics>>): Tile[] {
  return validation ? [headlineTile("Latest validation", validation.metrics, baselines)] : [];
}

/** Compares `ours` with the best of `others`. */
function headlineTile(split: string, ours: Metrics, others: Readonly<Record<string, Metrics>>): Tile {
  const fraction = QUALITY_METRICS.find((name) => name in ours);
  const name = fraction ?? "reward";
  const [best] = Object.entries(others).filter(([, other]) => name in other).sort(([, a], [, b]) =>
    b[name] - a[name]
  );
  const signed = (lead: number): string =>
    fraction ? formatFixed(100 * lead, 1, "+") : formatFixed(lead, 3, "+");
  return {
    label: `${split} ${metricLabel(name)}`,
    value: formatValue(ours[name], fraction ? "percent" : "number"),
    detail: best ? `${signed(ours[name] - best[1][name])} against ${best[0]}` : "",
  };
}

function stepTimeTile(stage: StageHistory): Tile {
  const seconds = stage.recentMean("step_seconds");
  const detail = `${formatValue(stage.recentMean("examples") / seconds)} examples a second`;
  return { label: "Time of a step", value: formatValue(seconds, "seconds"), detail };
}
