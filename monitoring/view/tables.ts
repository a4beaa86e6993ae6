import { printable } from "../../base/text.ts";
import { isMeasure } from "../../ranking/metrics.ts";
import type { Report } from "../../ranking/report.ts";
import type { ActorStatus } from "../events.ts";
import type { Notice } from "../history.ts";
import { formatFixed, metricLabel } from "./format.ts";
import type { Cell, Content, Table } from "./view.ts";

const TEST_COLUMNS = {
  "Recall and NDCG": /^(recall|ndcg)@/,
  "Precision and hit rate": /^(precision|hit)@/,
  "Slates and misses": /^(slate|rank|well)_(?!reward$)/,
  "Completed rankings": /^completed_/,
  "Rewards, times 100": /^(slate_|rank_)?reward$/,
  "What the reward measured": { test: isMeasure },
} as const;

/** @param ended Whether the run is over, and its actors with it. */
export function actorsTable(actors: readonly ActorStatus[], ended: boolean): Table {
  return {
    kind: "table",
    textColumns: 5,
    header: ["Actor", "State", "Device", "Back end", "Host", "Weight version", "Restarts", "Process"],
    rows: actors.map(({ name, state, device, backend, host, weightsVersion, restarts, pid }) => [
      printable(name),
      ended ? "ended" : {
        text: state,
        tone: state === "alive" ? "good" : ["starting", "leaving"].includes(state) ? "waiting" : "bad",
      },
      ...[device, backend, host].map((text) => printable(text) || "–"),
      ...[weightsVersion, restarts, pid].map(String),
    ]),
  };
}

/** The latest first. */
export function noticesTable(notices: readonly Notice[]): Table {
  const rows = notices.map((
    { time, message },
  ) => [time.toISOString().slice(0, 19).replace("T", " "), message]);
  return { kind: "table", textColumns: 2, header: ["Time (UTC)", "Message"], rows: rows.reverse() };
}

/** A row a method, with each ranking metric's best in bold. */
export function testTables(test: Report["test"]): Content[] {
  const all = Object.values(test);
  const cell = (name: string, value: number | undefined): Cell => {
    if (value === undefined) return "–";
    if (isMeasure(name)) return formatFixed(value, 3);
    const text = formatFixed(100 * value, 1);
    return name.includes("@") && all.every((metrics) => metrics[name] <= value)
      ? { text, tone: "strong" }
      : text;
  };
  const metricNames = [...new Set(all.flatMap(Object.keys))];
  return Object.entries(TEST_COLUMNS).flatMap(([name, pattern]): Content[] | Content => {
    const columns = metricNames.filter((column) => pattern.test(column));
    if (columns.length === 0) return [];
    const rows = Object.entries(test).filter(([, metrics]) => columns.some((column) => column in metrics))
      .map(([method, metrics]) => [method, ...columns.map((column) => cell(column, metrics[column]))]);
    return { kind: "table", name, textColumns: 1, header: ["Method", ...columns.map(metricLabel)], rows };
  });
}
