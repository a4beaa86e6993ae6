import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import {
  type Column,
  firstMissing,
  foldName,
  givenNumber,
  matchColumns,
  requireColumns,
  splitGiven,
} from "./columns.ts";
import { type Dialect, splitRow } from "./delimited.ts";

/** How a delimited file is laid out. */
export interface Layout {
  readonly separator: string;
  /** The names of all columns; their numbers, where the file has no header. */
  readonly header: readonly string[];
  /** The index in `header` of each wanted column, or -1. */
  readonly indices: readonly number[];
  /** How many lines come before the first row. */
  readonly linesAbove: number;
}

/** Rarest first: a file that splits evenly on tabs may well hold a comma in every row too. */
const SEPARATORS = ["\t", "::", ";", ",", "|", " "];

/** An earlier separator wins if it splits nearly as many lines evenly. */
const NEARLY = 0.8;

/** How far down the header may be. */
const MAX_LINES_ABOVE = 100;

/** How many lines a header may span, where a spreadsheet has wrapped its headings. */
const MAX_HEADER_LINES = 20;

/** How many lines are searched for a header that is too far down, to say so. */
export const HEAD_LINES = 5000;

/** Finds the separator and the header, below any title, in the first lines of a file. */
export function findLayout(
  head: string[],
  columns: readonly Column[],
  path: string,
  { separator: given, quoting }: Partial<Dialect>,
): Layout {
  const lines = head.slice(0, MAX_LINES_ABOVE + 1);
  // A line that is no whole row may be a title, or a part of a row.
  const splitLine = (line: string, separator: string): string[] =>
    splitRow(line, { separator, quoting }) ?? line.split(separator).map((cell) => cell.trim());
  const readings = (given === undefined ? SEPARATORS : [given]).map((separator) => ({
    separator,
    rows: lines.map((line) => splitLine(line, separator)),
  }));
  const best = Math.max(...readings.map(({ rows }) => evenness(rows)));
  const evenest = readings.find(({ rows }) => evenness(rows) >= NEARLY * best) ?? readings[0];
  const isHeader = (cells: string[]): boolean =>
    namesMatched(cells, columns) > 0 && !firstMissing(matchColumns(cells, columns), columns);
  // Words of a title can look like a header that is separated by spaces.
  const candidates = readings.filter((reading) => reading.separator !== " " || reading === evenest);
  for (const index of range(lines.length)) {
    for (const { separator, rows } of candidates) {
      const { header = rows[index], end = index + 1 } = wrappedHeader(head, index, { separator, quoting });
      if (!isHeader(header)) continue;
      const indices = requireColumns(header, columns, `${path} line ${index + 1}`);
      return { separator, header, indices, linesAbove: end };
    }
  }
  const separators = given === undefined ? SEPARATORS.slice(0, -1) : [given];
  try {
    return withoutHeader(evenest.rows, evenest.separator, columns, path);
  } catch (error) {
    const late = head.findIndex((line) =>
      separators.some((separator) => line.includes(separator) && isHeader(splitLine(line, separator)))
    );
    if (late < 0) throw error;
    throw new InputError(
      `${path}: no header was found in the first ${MAX_LINES_ABOVE} lines, which is the limit. ` +
        `Line ${late + 1} looks like one. Remove the lines above it.`,
    );
  }
}

function withoutHeader(
  rows: string[][],
  separator: string,
  columns: readonly Column[],
  path: string,
): Layout {
  const width = usualWidth(rows);
  const first = rows.findIndex((cells) => cells.length >= width && cells.some(Boolean));
  if (first < 0) throw new InputError(`${path}: the file is empty. Export it again.`);
  const numbers = columns.map((column) => column.given === undefined ? column.position : givenNumber(column));
  const indices = numbers.map((number) => number !== undefined && number <= width ? number - 1 : -1);
  const place = `${path} line ${first + 1}`;
  if (firstMissing(indices, columns) || namesMatched(rows[first], columns) > 0) {
    return {
      separator,
      header: rows[first],
      indices: requireColumns(rows[first], columns, place),
      linesAbove: first + 1,
    };
  }
  return { separator, header: range(width).map((index) => String(index + 1)), indices, linesAbove: first };
}

/** The row that begins at `lines[start]` and the index after its last line, if it has line breaks in quotes. */
function wrappedHeader(
  lines: readonly string[],
  start: number,
  dialect: Dialect,
): { header?: string[]; end?: number } {
  for (let end = start + 1; end <= start + MAX_HEADER_LINES; end++) {
    const cells = splitRow(lines.slice(start, end).join("\n"), dialect);
    if (cells) return { header: cells.map((cell) => cell.trim().replace(/\s*\n\s*/g, " ")), end };
  }
  return {};
}

function namesMatched(cells: readonly string[], columns: readonly Column[]): number {
  const folded = cells.map(foldName);
  return columns.filter((column) => {
    const { given } = column;
    const names = given === undefined || givenNumber(column)
      ? column.names
      : [given, splitGiven(given)[0]].map(foldName);
    return (column.required || given) && names.some((name) => folded.includes(name));
  }).length;
}

/** The commonest number of cells in the rows that are split at all. */
function usualWidth(rows: readonly string[][]): number {
  const widths = Map.groupBy(rows.filter((cells) => cells.length > 1), (cells) => cells.length);
  return [...widths].sort(([, a], [, b]) => b.length - a.length)[0]?.[0] ?? 1;
}

function evenness(rows: readonly string[][]): number {
  const width = usualWidth(rows);
  return width === 1 ? 0 : rows.filter((cells) => cells.length === width).length;
}
