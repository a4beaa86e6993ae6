/** One row of CSV or its kin, read under one way of quoting. */

/** A quote within a quoted cell is doubled, as in RFC 4180, or follows a backslash, as in MySQL. Or quotes are text. */
export const QUOTINGS = ["double", "backslash", "none"] as const;
export type Quoting = (typeof QUOTINGS)[number];

/** A quote that stays open for longer is a stray one. */
export const MAX_QUOTED_LENGTH = 2 ** 20;
export const MAX_CELLS = 100_000;

export interface ParsedRow {
  /** One more than {@link MAX_CELLS} at most. */
  readonly cells: string[];
  /** The index of the row's line end. */
  readonly end: number;
  /** A cell that opens a quote and does not end with it is taken as written. */
  readonly flaw?: "closed early" | "never closed";
}

export interface Text {
  readonly text: string;
  readonly separator: string;
  /** Whether no more of it will come. It then ends with a line end. */
  readonly isLast: boolean;
}

/** The row that begins at `at`, or nothing until more text has come. */
export function parseRow(source: Text, at: number, quoting: Quoting): ParsedRow | undefined {
  const { text, separator, isLast } = source;
  const cells: string[] = [];
  let flaw: ParsedRow["flaw"];
  while (true) {
    const open = skipSpaces(source, at);
    const close = text[open] === '"' && quoting !== "none" ? closingQuote(text, open, quoting) : undefined;
    if (close === -1 && !isLast && text.length - open <= MAX_QUOTED_LENGTH) return undefined;
    const isClosed = close !== undefined && close >= 0;
    const after = isClosed ? skipSpaces(source, close + 1) : at;
    if (after + separator.length > text.length && !isLast) return undefined;
    const isQuoted = isClosed && endsCell(source, after);
    if (close === -1) flaw = "never closed";
    else if (isClosed && !isQuoted) flaw ??= "closed early";

    let end = isQuoted ? after : at;
    while (end < text.length && !endsCell(source, end)) {
      end += quoting === "backslash" && text[end] === "\\" ? 2 : 1;
    }
    if (end >= text.length) return undefined;
    const cell = isQuoted ? text.slice(open + 1, close) : text.slice(at, end);
    if (quoting === "backslash") cells.push(unescaped(cell, separator));
    else cells.push(isQuoted ? cell.replaceAll('""', '"') : cell);
    if (text[end] === "\n" || cells.length > MAX_CELLS) return { cells, end, flaw };
    at = end + separator.length;
  }
}

function endsCell({ text, separator }: Text, at: number): boolean {
  return text[at] === "\n" || text.startsWith(separator, at);
}

function skipSpaces({ text, separator }: Text, at: number): number {
  while (text[at] === " " && separator !== " ") at++;
  return at;
}

/** The index of the quote that closes the one at `open`, or -1. */
function closingQuote(text: string, open: number, quoting: Quoting): number {
  let at = text.indexOf('"', open + 1);
  if (quoting === "double") { while (at >= 0 && text[at + 1] === '"') at = text.indexOf('"', at + 2); }
  else while (at >= 0 && isEscaped(text, at)) at = text.indexOf('"', at + 1);
  return at - open > MAX_QUOTED_LENGTH ? -1 : at;
}

function isEscaped(text: string, at: number): boolean {
  let backslashes = 0;
  while (text[at - 1 - backslashes] === "\\") backslashes++;
  return backslashes % 2 === 1;
}

/** Other backslashes stay, as in `\N` and `C:\data`. */
function unescaped(cell: string, separator: string): string {
  return cell.replace(/\\(.)/gs, (both, next) => `\\"'\n${separator}`.includes(next) ? next : both);
}
