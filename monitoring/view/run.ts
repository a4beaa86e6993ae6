import * as charts from "./training.ts";
import { basename, resolve } from "node:path";
import { printable } from "../../base/text.ts";
import type { Config } from "../../configs/config.ts";
import { RARE_ROWS, type Report } from "../../ranking/report.ts";
import { choiceNotes } from "../run_text.ts";
import { COLORS, QUALITY_METRICS } from "./charts.ts";
import { formatValue, metricLabel } from "./format.ts";
import { groupOf } from "./group.ts";
import { withoutEmpty } from "./sections.ts";
import {
  baselinesOf,
  decisiveMetric,
  latestStage,
  type Snapshot,
  STAGE_LABELS,
  stagesOf,
  tilesOf,
} from "./summary.ts";
import { actorsTable, noticesTable, testTables } from "./tables.ts";
import type { Card, Content, Section, View } from "./view.ts";

/** A run's page. Later stages come first, since they are what one looks for. */
export function runView(snapshot: Snapshot): View {
  const { run, history, report, ended } = snapshot;
  const status = run.status();
  const overview = Object.entries({ stages: stagesOf(snapshot, status), figures: tilesOf(snapshot, status) });
  return {
    title: printable(basename(resolve(run.dir))),
    facts: factsOf(snapshot),
    state: report ? "finished" : ended ? "stopped" : "live",
    conclusion: report && choiceNotes(report).join(" "),
    resumeCommand: report ? undefined : printable(run.resumeCommand),
    sections: withoutEmpty([
      {
        title: "",
        cards: overview.map(([title, content]) => ({ title, width: "full", contents: [content] })),
      },
      { title: "Test", cards: report ? testCards(report, run.config) : [] },
      { title: "Reinforcement learning", cards: rlCards(snapshot) },
      { title: "Supervised stages", cards: supervisedCards(snapshot) },
      speedSection(snapshot),
      {
        title: "Cluster",
        cards: [
          { title: "Actors", width: "full", contents: [actorsTable(status.actors, ended)] },
          { title: "Notices", width: "full", contents: [noticesTable(history.notices)] },
        ],
      },
    ]),
  };
}

function factsOf({ run: { config, data } }: Snapshot): string[] {
  const { policy, path = "" } = config.model;
  return [
    config.train.algorithm.toUpperCase(),
    basename(path) || `${policy} policy`,
    config.data.dir === undefined ? "generated data" : basename(config.data.dir),
    `${formatValue(data.examples.train)} training examples`,
    `seed ${config.seed}`,
  ].map(printable);
}

function testCards(report: Report, { train }: Config): Card[] {
  const { rare, catalogue, paper_protocol: paper } = report;
  const kept = "warm-start" in report.chosen ? "the warm start" : "its start";
  const labelOf = (row: string): string =>
    row === train.algorithm && report.chosen.rl === 0 ? `${row} (kept ${kept})` : row;
  const tablesOf = ({ test }: Pick<Report, "test">): Content[] =>
    testTables(Object.fromEntries(Object.entries(test).map(([row, metrics]) => [labelOf(row), metrics])));
  const contents = [...QUALITY_METRICS, "slate_f1"].map((name) => ({
    kind: "bars" as const,
    name: metricLabel(name),
    bars: Object.entries(report.test).filter(([, metrics]) => name in metrics).map(([label, metrics]) => ({
      label: labelOf(label),
      value: metrics[name],
      color: label === report.model ? COLORS.model : undefined,
    })),
  }));
  const note = `Percent, on ${formatValue(report.data.examples.test)} examples` +
    (catalogue ? ", against the whole catalogue." : ".") +
    (report.data.generated ? " They are generated, and say nothing about real data." : "") +
    (report.data.notes ?? []).map((note) => ` ${note}`).join("");
  return [
    { title: "Methods", note: `The run's model/ holds ${labelOf(report.model)}.`, contents },
    { title: "All metrics", note, width: "full", contents: tablesOf(report) },
    ...rare
      ? [{
        title: "Rare items",
        note: `The ${
          formatValue(rare.examples)
        } examples whose relevant items have under ${RARE_ROWS} training rows.`,
        width: "full" as const,
        contents: tablesOf(rare),
      }]
      : [],
    ...paper
      ? [{
        title: "The paper's protocol",
        note: `${formatValue(paper.examples)} examples, each in a pool of random items, which is far easier.`,
        width: "full" as const,
        contents: tablesOf(paper),
      }]
      : [],
  ];
}

function rlCards(snapshot: Snapshot): Card[] {
  const { run: { config, steps }, history: { stages: { rl }, group }, report, ended } = snapshot;
  if (rl.steps.isEmpty && rl.validations.isEmpty) {
    // The baselines take a pass over the data, which a run without RL is spared.
    return steps.rl === 0 || ended ? [] : [charts.baselinesCard(baselinesOf(snapshot))];
  }
  const validation = {
    baselines: baselinesOf(snapshot),
    decisive: decisiveMetric(snapshot),
    chosen: report?.chosen.rl,
  };
  const note = config.train.algorithm === "grpo"
    ? "GRPO gives both phases the advantage of their joint reward."
    : "An advantage is a reward less the group's mean for that phase.";
  return [
    charts.rewardCard(rl, config),
    charts.validationCard(rl, config, validation),
    charts.missesCard(rl),
    {
      title: "A sampled group",
      note,
      width: "full",
      contents: group ? [groupOf(group, config)] : [],
    },
    charts.signalCard(rl),
    charts.optimizerCard(rl),
  ];
}

function supervisedCards({ history, report }: Snapshot): Card[] {
  return (["pretrain", "warm-start"] as const)
    .map((stage) => charts.supervisedCard(STAGE_LABELS[stage], history.stages[stage], report?.chosen[stage]));
}

function speedSection({ history }: Snapshot): Section {
  const stage = latestStage(history) ?? "pretrain";
  return { title: `Speed: ${STAGE_LABELS[stage]}`, cards: charts.speedCards(history.stages[stage]) };
}
