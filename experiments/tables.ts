import { alignColumns } from "../base/align.ts";
import { csvText } from "../base/csv.ts";
import { printable } from "../base/text.ts";
import { formatFixed, metricLabel } from "../monitoring/view/format.ts";
import { CUTOFFS, isMeasure, measuresIn, type Metrics } from "../ranking/metrics.ts";
import { type Estimate, RESAMPLES } from "./bootstrap.ts";
import type { MetricResult, Results, Row } from "./results.ts";

interface Table {
  readonly title: string;
  /** The header, then a line a row. The first column is text, the others are numbers. */
  readonly cells: readonly (readonly string[])[];
  /** Whether it holds the paired differences between methods. */
  readonly isPaired?: boolean;
}

const SLATE_METRICS = [
  "slate_precision",
  "slate_recall",
  "slate_f1",
  "slate_rejection",
  "slate_miss",
  "rank_drop",
  "well_formed",
];
const HEADLINE_METRICS = ["recall@1", "recall@5", "ndcg@5", "slate_f1", "reward"];
const REWARDS = ["slate_reward", "rank_reward", "reward"];
const COMPLETED_METRICS = ["recall@3", "recall@5", "recall@10", "ndcg@5", "ndcg@10"].map((name) =>
  `completed_${name}`
);

/** One ranker's metrics, in percent. */
export function metricsToText(metrics: Metrics): string {
  const cutoffs = Object.keys(metrics).flatMap((key) => /^recall(@\d+)$/.exec(key)?.[1] ?? []);
  const ranks = ["recall", "ndcg", "precision", "hit"].map((name) => [
    metricLabel(name),
    ...cutoffs.map((cutoff) => percent(metrics[name + cutoff])),
  ]);
  const slates = SLATE_METRICS.filter((name) => name in metrics)
    .map((name) => [metricLabel(name), percent(metrics[name])]);
  const tables = [[["%", ...cutoffs], ...ranks], slates].filter((cells) => cells.length > 0);
  return tables.map((cells) => alignColumns(cells, 1)).join("\n\n");
}

export function resultsToText(results: Results): string {
  const tables = tablesOf(results).map(({ title, cells }) => `${title}\n${alignColumns(cells, 1)}`);
  return [...tables, caption(results)].join("\n\n");
}

export function resultsToMarkdown(results: Results): string {
  const escaped = (text: string): string => text.replace(/[\\`*_<>|&~$]|\](?=[([:])/g, "\\$&");
  const tables = tablesOf(results).map(({ title, cells }) => {
    const [header, ...body] = cells.map((line) => line.map(escaped));
    const rule = header.map((_, column) => column === 0 ? "---" : "---:");
    return [`## ${escaped(title)}\n`, ...[header, rule, ...body].map((line) => `| ${line.join(" | ")} |`)]
      .join("\n");
  });
  return [caption(results), ...tables].join("\n\n") + "\n";
}

/** A line for each row and metric, as fractions. */
export function resultsToCsv({ rows, seeds }: Results): string {
  const numbers = (estimate?: Estimate): unknown[] => [estimate?.mean, estimate?.low, estimate?.high];
  const last = (cell: string): string[] => rows.some((row) => row.keptWarmStart) ? [cell] : [];
  const header = ["method", "setting", "metric", "mean", "low", "high", "difference", "difference_low"];
  const lines = rows.flatMap(({ method, setting = "", metrics, keptWarmStart = [] }) =>
    Object.entries(metrics).map(([name, result]) => {
      const labels = [csvText(method), csvText(setting), name];
      return [
        ...labels,
        ...numbers(result),
        ...numbers(result.difference),
        ...result.seeds,
        ...last(keptWarmStart.join(" ")),
      ];
    })
  );
  return [
    [...header, "difference_high", ...seeds.map((seed) => `seed_${seed}`), ...last("kept_warm_start")],
    ...lines,
  ]
    .map((line) => line.join(",") + "\n").join("");
}

export function caption({ examples, seeds, resample, generated }: Results): string {
  return `Percent, on ${examples} test examples${generated ? " of the generated catalogue" : ""}; ` +
    `${seeds.length > 1 ? "mean of seeds" : "seed"} ${seeds.join(", ")}. ` +
    `Brackets hold 95% intervals from ${RESAMPLES} paired resamples of ${resample} and seeds.`;
}

/** A row's name, which says so where RL's weights are not what it measures. */
export function rowLabel({ method, setting, runs, keptWarmStart: kept }: Row): string {
  if (!kept) return setting ?? method;
  const seeds = kept.length < runs.length ? ` for seed ${kept.join(", ")}` : "";
  return `${setting ?? method} (kept the warm start${seeds})`;
}

export function tablesOf({ rows, reference }: Results): Table[] {
  const methods = rows.filter(({ setting }) => !setting);
  const others = methods.filter(({ method }) => method !== reference);
  const sweeps = Map.groupBy(rows.filter(({ setting }) => setting), ({ setting }) => setting?.split("=")[0]);
  const quality = [...atCutoffs("recall"), ...atCutoffs("ndcg")];
  const generators = methods.filter(({ metrics }) => SLATE_METRICS.some((name) => name in metrics));
  const measures = measuresIn(methods.map(({ metrics }) => metrics));
  const against = printable(reference);
  return [
    table("Recall and NDCG", methods, quality.map(level)),
    table("Precision and hit rate", methods, [...atCutoffs("precision"), ...atCutoffs("hit")].map(level)),
    table("Slates and misses", generators, SLATE_METRICS.map(level)),
    table(
      "Completed rankings",
      methods.filter(({ metrics }) => COMPLETED_METRICS[0] in metrics),
      COMPLETED_METRICS.map(level),
    ),
    table("Rewards, times 100", methods, REWARDS.map(level)),
    table("What the reward measured, as means", measures.length > 0 ? methods : [], measures.map(level)),
    {
      ...table(`Difference from ${against}`, others, [...HEADLINE_METRICS, ...measures].map(difference)),
      isPaired: true,
    },
    ...[...sweeps].map(([key, swept]) =>
      table(`Sweep of ${key}, and difference from ${against}`, swept, [
        ...[...atCutoffs("recall"), "ndcg@5", "slate_recall", "slate_f1"].map(level),
        difference(swept.every(({ metrics }) => "ndcg@5" in metrics) ? "ndcg@5" : "reward"),
      ])
    ),
  ].filter(({ cells }) => cells.length > 1);
}

interface Column {
  readonly header: string;
  readonly metric: string;
  show(result: MetricResult): string;
}

function level(metric: string): Column {
  return {
    header: metricLabel(metric),
    metric,
    show: ({ mean }) => isMeasure(metric) ? formatFixed(mean, 3) : percent(mean),
  };
}

function difference(metric: string): Column {
  const signed = (value: number): string =>
    isMeasure(metric) ? formatFixed(value, 3, "+") : formatFixed(100 * value, 1, "+");
  return {
    header: `Δ ${metricLabel(metric)}`,
    metric,
    show: ({ difference: d }) => d ? `${signed(d.mean)} [${signed(d.low)}, ${signed(d.high)}]` : "-",
  };
}

/** A column that no row has, as without labels, is left out, and a table of such columns has no lines. */
function table(title: string, rows: readonly Row[], wanted: readonly Column[]): Table {
  const columns = wanted.filter(({ metric }) => rows.some(({ metrics }) => metric in metrics));
  const lines = (columns.length > 0 ? rows : []).map((row) => [
    printable(rowLabel(row)),
    ...columns.map(({ metric, show }) => metric in row.metrics ? show(row.metrics[metric]) : "-"),
  ]);
  return {
    title,
    cells: [[rows[0]?.setting ? "Setting" : "Method", ...columns.map(({ header }) => header)], ...lines],
  };
}

function atCutoffs(name: string): string[] {
  return CUTOFFS.map((cutoff) => `${name}@${cutoff}`);
}

function percent(fraction: number): string {
  return (100 * fraction).toFixed(1);
}
