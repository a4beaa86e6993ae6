import { alignColumns } from "../base/align.ts";
import type { Report, Spread } from "./measure.ts";

type Entry = Report[string];

const isSpread = (entry: Entry): entry is Spread =>
  typeof entry === "object" && "median" in entry && "max" in entry;
const isFigure = (entry: Entry): boolean => typeof entry !== "object" || isSpread(entry);

function figure(entry: Entry): string {
  if (isSpread(entry)) return `${figure(entry.median)} (${figure(entry.min)} to ${figure(entry.max)})`;
  if (typeof entry !== "number") return String(entry ?? "");
  return entry.toLocaleString(
    "en",
    Math.abs(entry) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 },
  );
}

function table(rows: readonly Report[]): string[] {
  const names = [...new Set(rows.flatMap(Object.keys))];
  const cells = [names, ...rows.map((row) => names.map((name) => figure(row[name])))];
  return alignColumns(cells).split("\n");
}

/** A report as indented lines. A spread reads "median (least to most)". */
export function linesOf(report: Report): string[] {
  return Object.entries(report).flatMap(([name, entry]) => {
    if (isFigure(entry)) return [`${name}: ${figure(entry)}`];
    const lines = Array.isArray(entry) ? table(entry) : linesOf(entry as Report);
    return [`${name}:`, ...lines.map((line) => `  ${line}`)];
  });
}
