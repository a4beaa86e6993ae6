import { alignColumns } from "../base/align.ts";
import { printable } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import { isMeasure, measuresIn, type Metrics } from "../ranking/metrics.ts";
import { RARE_ROWS, type Report, type Validation } from "../ranking/report.ts";
import type { RunStatus } from "./events.ts";

const REPORT_COLUMNS = {
  "recall@1": "Recall@1",
  "recall@3": "Recall@3",
  "recall@5": "Recall@5",
  "ndcg@5": "NDCG@5",
  "slate_f1": "Slate F1",
  "slate_miss": "Slate miss",
  "rank_drop": "Rank drop",
  "well_formed": "Well-formed",
  "reward": "Reward",
};

const COMPLETED_COLUMNS = {
  "completed_recall@3": "Recall@3",
  "completed_recall@5": "Recall@5",
  "completed_recall@10": "Recall@10",
  "completed_ndcg@5": "NDCG@5",
  "completed_ndcg@10": "NDCG@10",
};

export function modelText({ model: { policy, path, encoder } }: Config): string {
  return path ?? `the ${policy} policy${encoder === undefined ? "" : ` over ${encoder}`}`;
}

/** Such as `42s`, `3m05s` or `2h07m`. */
export function duration(seconds: number): string {
  const whole = Math.round(seconds);
  const two = (value: number): string => String(Math.floor(value)).padStart(2, "0");
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return `${Math.floor(whole / 60)}m${two(whole % 60)}s`;
  return `${Math.floor(whole / 3600)}h${two(whole % 3600 / 60)}m`;
}

/** The whole run's. While the texts are encoded, the pace of training may not be known yet. */
export function timeLeftText(stage: RunStatus["stage"], seconds: number): string {
  return `${stage === "encode" ? "over" : "about"} ${duration(Math.max(1, seconds))} left`;
}

/** One line on how a stage is going. RL shows rewards in place of its loss, which stays near zero by design. */
export function progressLine(
  { stage, step, steps, recent, remainingSeconds }: Pick<
    RunStatus,
    "stage" | "step" | "steps" | "recent" | "remainingSeconds"
  >,
): string {
  if (stage === "done") return "done";
  const show = (name: string, text: (value: number) => string): string[] =>
    name in recent ? [text(recent[name])] : [];
  return [
    `${stage} ${step}/${steps}`,
    ...stage === "rl" ? [] : show("loss", (value) => `loss ${value.toFixed(3)}`),
    ...show("slate_reward", (value) => `slate ${value.toFixed(3)}`),
    ...show("rank_reward", (value) => `rank ${value.toFixed(3)}`),
    ...show("flat_groups", (value) => `flat ${Math.round(100 * value)}%`),
    ...show("gradient_norm", (value) => `grad ${value.toPrecision(2)}`),
    ...remainingSeconds === undefined ? [] : [timeLeftText(stage, remainingSeconds)],
  ].join("  ");
}

export function validationLine({ stage, step, metrics }: Validation): string {
  return `${stage} ${step}: validation ${validationText(metrics)}`;
}

export function statusText(status: RunStatus, dashboard?: URL): string {
  const actors = status.actors.map(({ name, state, host, pid, backend, device, weightsVersion, restarts }) =>
    [name, state, host, pid, backend, device, weightsVersion, restarts].map((cell) => printable(String(cell)))
  );
  const age = `${status.stage === "done" ? "took" : "up for"} ${duration(status.elapsedSeconds)}`;
  const header = ["actor", "state", "host", "pid", "back end", "device", "weights", "restarts"];
  return [
    progressLine(status),
    ...Object.keys(status.validation).length > 0 ? [`validation ${validationText(status.validation)}`] : [],
    `coordinator pid ${status.pid}, ${age}`,
    ...dashboard ? [`dashboard ${dashboard}`] : [],
    ...actors.length > 0 ? ["", alignColumns([header, ...actors], 6)] : [],
  ].join("\n");
}

/** The test metrics of every method, in percent: of answers as they were written, and then completed. */
export function reportText(
  {
    test: all,
    rare,
    data,
    chosen,
    model,
    steps_to_90: matured,
    reward_calls,
    catalogue,
    paper_protocol: paper,
  }: Report,
): string {
  const tableOf = (title: string, columns: Readonly<Record<string, string>>, test = all): string[] => {
    const keys = Object.keys(columns).filter((key) => Object.values(test).some((metrics) => key in metrics));
    const cell = (key: string, value?: number): string =>
      value === undefined ? "-" : key === "reward" || isMeasure(key) ? value.toFixed(3) : percent(value);
    const rows = Object.entries(test).map((
      [name, metrics],
    ) => [name, ...keys.map((key) => cell(key, metrics[key]))]);
    return keys.length === 0
      ? []
      : [title, alignColumns([["", ...keys.map((key) => columns[key])], ...rows], 1)];
  };
  const title = `Test, ${data.examples.test} ${data.generated ? "generated " : ""}examples` +
    `${catalogue ? " against the whole catalogue" : ""}, in percent`;
  return [
    ...tableOf(title, REPORT_COLUMNS),
    ...tableOf(
      "\nWhat the reward measured, as means",
      Object.fromEntries(measuresIn(Object.values(all)).map((name) => [name, name])),
    ),
    ...tableOf("\nWith each ranking completed in the model's order of preference", COMPLETED_COLUMNS),
    ...rare
      ? tableOf(
        `\nCompleted, on the ${rare.examples} examples whose items have under ${RARE_ROWS} training rows`,
        COMPLETED_COLUMNS,
        rare.test,
      )
      : [],
    ...paper
      ? tableOf(
        `\nThe paper's protocol, which is far easier: ${paper.examples} examples, each in a pool of random items`,
        COMPLETED_COLUMNS,
        paper.test,
      )
      : [],
    ...matured && matured.slate + matured.rank > 0
      ? [
        `On validation, slate recall reached 90% of its peak at RL step ${matured.slate}, and NDCG@5 at step ${matured.rank}.`,
      ]
      : [],
    ...choiceNotes({ test: all, chosen, model }),
    ...reward_calls === undefined
      ? []
      : [`The run made ${reward_calls.toLocaleString("en")} calls of its reward.`],
    ...(data.notes ?? []).map(printable),
  ].join("\n");
}

/** Says so where validation did not keep what RL made. */
export function choiceNotes({ test, chosen, model }: Pick<Report, "test" | "chosen" | "model">): string[] {
  const row = "grpo" in test ? "grpo" : "f-grpo";
  const start = `the model that RL started from${
    "warm-start" in chosen ? ", with the warm start's weights" : ""
  }`;
  return [
    ...chosen.rl === 0 ? [`No RL step did better on validation, so the ${row} row is ${start}.`] : [],
    ...model === "first-stage"
      ? ["The first stage's own order won on validation, so it is the run's model."]
      : [],
  ];
}

function validationText(metrics: Metrics): string {
  if ("loss" in metrics) return `loss ${metrics.loss.toFixed(3)}`;
  const fractions = Object.entries({ "recall@5": "Recall@5", "ndcg@5": "NDCG@5", "reader_f1": "reader F1" })
    .flatMap(([name, label]) => name in metrics ? [`${label} ${percent(metrics[name])}`] : []);
  const rewards = "reward" in metrics
    ? [`slate ${metrics.slate_reward.toFixed(3)}`, `rank ${metrics.rank_reward.toFixed(3)}`]
    : [];
  return [...fractions, ...rewards].join("  ");
}

function percent(fraction: number): string {
  return (100 * fraction).toFixed(1);
}
