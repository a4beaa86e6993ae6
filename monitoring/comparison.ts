/** The report.html of a comparison. */
import { basename, dirname, join, resolve } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { mean } from "../base/lists.ts";
import { printable, readLines, readText } from "../base/text.ts";
import type { Report } from "../ranking/report.ts";
import type { Trace } from "./curve.ts";
import type { StepRecord } from "./events.ts";
import { StageHistory } from "./history.ts";
import { renderPage } from "./page.ts";
import { chartOf, type ChartOptions, QUALITY_METRICS } from "./view/charts.ts";
import { metricLabel } from "./view/format.ts";
import { withoutEmpty } from "./view/sections.ts";
import type { Card, Content, View } from "./view/view.ts";

interface Comparison {
  readonly caption: string;
  readonly conclusion?: string;
  /** Each a header and then a line a row. The first column is text, the others are numbers. */
  readonly tables: readonly {
    readonly title: string;
    readonly cells: readonly (readonly string[])[];
    /** Whether it holds the paired differences, which come first. */
    readonly isPaired?: boolean;
  }[];
  readonly rows: readonly ComparedRow[];
}

export interface ComparedRow {
  readonly label: string;
  readonly metrics: Readonly<Record<string, Readonly<Record<"mean" | "low" | "high", number>>>>;
  /** The folders of its finished RL runs, one a seed. Empty for a method without RL. */
  readonly runs: readonly string[];
}

/** A row that has curves, with the colour that it keeps throughout the page. */
interface Trained {
  readonly row: ComparedRow;
  readonly color: number;
  readonly seeds: readonly StageHistory[];
}

/** Writes one page with the tables, and with the rows' RL curves laid over each other. */
export async function writeComparisonPage(path: string, comparison: Comparison): Promise<void> {
  const trained: Trained[] = [];
  const missing: string[] = [];
  for (const row of comparison.rows.filter(({ runs }) => runs.length > 0)) {
    // The tables need only predictions, so a run whose logs were deleted must not fail the page.
    const seeds = await Promise.all(row.runs.map(readRl)).catch(() => undefined);
    if (seeds) trained.push({ row, color: trained.length, seeds });
    else missing.push(`The logs of ${printable(row.label)} could not be read, so it has no curves.`);
  }
  const { paired = [], others = [] } = Object.groupBy(
    comparison.tables,
    ({ isPaired }) => isPaired ? "paired" : "others",
  );
  const view: View = {
    title: printable(basename(dirname(resolve(path)))),
    facts: [comparison.caption, ...missing],
    state: "finished",
    conclusion: comparison.conclusion,
    sections: withoutEmpty([
      { title: "Test", cards: [...paired.map(tableCard), barsCard(comparison.rows, trained)] },
      { title: "Reinforcement learning, as the mean of seeds", cards: curveCards(trained) },
      { title: "Tables", cards: others.map(tableCard) },
    ]),
  };
  await writeAtomically(path, renderPage(view));
}

async function readRl(dir: string): Promise<StageHistory> {
  const history = new StageHistory();
  for await (const { text } of readLines(join(dir, "metrics.jsonl"))) {
    const record: StepRecord | undefined = text.trim() ? JSON.parse(text) : undefined;
    if (record?.stage === "rl") history.addStep(record);
  }
  const { validations }: Report = JSON.parse(await readText(join(dir, "report.json")));
  for (const validation of validations) if (validation.stage === "rl") history.addValidation(validation);
  return history;
}

function barsCard(rows: readonly ComparedRow[], trained: readonly Trained[]): Card {
  const contents = QUALITY_METRICS.map((name): Content => ({
    kind: "bars",
    name: metricLabel(name),
    bars: rows.filter(({ metrics }) => name in metrics).map((row) => ({
      label: printable(row.label),
      value: row.metrics[name].mean,
      interval: [row.metrics[name].low, row.metrics[name].high],
      color: trained.find((one) => one.row === row)?.color,
    })),
  }));
  return { title: "Methods", note: "Whiskers span the 95% interval.", width: "full", contents };
}

function curveCards(trained: readonly Trained[]): Card[] {
  const overlay = (curve: "steps" | "validations", options: ChartOptions) => (name: string): Content => {
    const series = trained.map(({ row, color, seeds }) => ({
      label: printable(row.label),
      color,
      noisy: curve === "steps",
      trace: meanTrace(seeds.map((seed) => seed[curve].trace(name))),
    }));
    return { name: metricLabel(name), ...chartOf(series, options) };
  };
  const [perStep, validation] = [overlay("steps", {}), overlay("validations", { unit: "percent" })];
  const shares = ["flat_groups", "well_formed", "clipped"].map(overlay("steps", { unit: "percent" }));
  return Object.entries({
    "Validation": QUALITY_METRICS.map(validation),
    "Misses in validation": ["slate_miss", "rank_drop"].map(validation),
    "Slate reward": [perStep("slate_reward")],
    "Rank reward": [perStep("rank_reward")],
    "Learning signal": shares,
    "Optimizer": ["gradient_norm", "loss", "kl"].map(perStep),
  }).map(([title, contents]) => ({ title, width: "half", contents }));
}

function meanTrace(traces: readonly Trace[]): Trace {
  const byStep = Map.groupBy(traces.flatMap((trace) => [...trace]), ([step]) => step);
  return new Map([...byStep].map(([step, points]) => [step, mean(points.map(([, value]) => value))]));
}

function tableCard({ title, cells: [header, ...rows] }: Comparison["tables"][number]): Card {
  return { title, width: "full", contents: [{ kind: "table", textColumns: 1, header, rows }] };
}
