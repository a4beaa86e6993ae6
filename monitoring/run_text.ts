import { alignColumns } from "../base/columns.ts";
import { printable } from "../base/text.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Report, RunStatus, Validation } from "./events.ts";

const REPORT_COLUMNS = {
  "recall@1": "Recall@1",
  "recall@3": "Recall@3",
  "recall@5": "Recall@5",
  "ndcg@5": "NDCG@5",
  "slate_miss": "Slate miss",
  "rank_drop": "Rank drop",
  "well_formed": "Well-formed",
};

/** Such as `42s`, `3m05s` or `2h07m`. */
export function duration(seconds: number): string {
  const whole = Math.round(seconds);
  const two = (value: number): string => String(Math.floor(value)).padStart(2, "0");
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return `${Math.floor(whole / 60)}m${two(whole % 60)}s`;
  return `${Math.floor(whole / 3600)}h${two(whole % 3600 / 60)}m`;
}

/** One line on how a stage is going. RL shows rewards in place of its loss, which stays near zero by design. */
export function progressLine(
  { stage, step, steps, metrics, remainingSeconds }: Pick<
    RunStatus,
    "stage" | "step" | "steps" | "metrics" | "remainingSeconds"
  >,
): string {
  if (stage === "done") return "done";
  const show = (name: string, text: (value: number) => string): string[] =>
    name in metrics ? [text(metrics[name])] : [];
  return [
    `${stage} ${step}/${steps}`,
    ...stage === "rl" ? [] : show("loss", (value) => `loss ${value.toFixed(3)}`),
    ...show("slate_reward", (value) => `slate ${value.toFixed(3)}`),
    ...show("rank_reward", (value) => `rank ${value.toFixed(3)}`),
    ...show("flat_groups", (value) => `flat ${Math.round(100 * value)}%`),
    ...show("gradient_norm", (value) => `grad ${value.toPrecision(2)}`),
    ...remainingSeconds === undefined || step === steps ? [] : [`${duration(remainingSeconds)} left`],
  ].join("  ");
}

export function validationLine({ stage, step, metrics }: Validation): string {
  return `${stage} ${step}: validation ${validationText(metrics)}`;
}

export function statusText(status: RunStatus): string {
  const actors = status.actors.map((actor) =>
    [
      actor.name,
      actor.state,
      actor.host,
      actor.pid,
      actor.backend,
      actor.device,
      actor.weightsVersion,
      actor.restarts,
    ]
      .map((cell) => printable(String(cell)))
  );
  const age = `${status.stage === "done" ? "took" : "up for"} ${duration(status.elapsedSeconds)}`;
  const header = ["actor", "state", "host", "pid", "back end", "device", "weights", "restarts"];
  return [
    progressLine(status),
    ...Object.keys(status.validation).length > 0 ? [`validation ${validationText(status.validation)}`] : [],
    `coordinator pid ${status.pid}, ${age}`,
    ...actors.length > 0 ? ["", alignColumns([header, ...actors], 6)] : [],
  ].join("\n");
}

/** The test metrics of every method, in percent. */
export function reportText({ test, data, chosen, model }: Report): string {
  const rows = Object.entries(test).map(([name, metrics]) => [
    name,
    ...Object.keys(REPORT_COLUMNS).map((key) => key in metrics ? percent(metrics[key]) : "-"),
  ]);
  const title = `Test, ${data.examples.test} ${data.generated ? "generated " : ""}examples, in percent`;
  const unimproved =
    `No RL step did better on validation, so the ${model} row is the model that RL started from.`;
  const table = alignColumns([["", ...Object.values(REPORT_COLUMNS)], ...rows], 1);
  return [title, table, ...chosen.rl === 0 ? [unimproved] : []].join("\n");
}

function validationText(metrics: Metrics): string {
  if ("loss" in metrics) return `loss ${metrics.loss.toFixed(3)}`;
  return `Recall@5 ${percent(metrics["recall@5"])}  NDCG@5 ${percent(metrics["ndcg@5"])}`;
}

function percent(fraction: number): string {
  return (100 * fraction).toFixed(1);
}
