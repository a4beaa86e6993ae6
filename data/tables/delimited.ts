import { InputError } from "../../base/errors.ts";
import { MAX_RECORD_LENGTH } from "../../base/text.ts";

export interface Cells {
  readonly cells: string[];
  /** The line on which the row begins. */
  readonly line: number;
}

/** A quote that stays open for longer is a stray one. */
const MAX_QUOTED_LENGTH = 2 ** 20;

/**
 * Splits CSV and its kin into rows, as text arrives. Quoting follows RFC 4180, but a cell that only begins with a
 * quote, such as `"Odd" Al`, is taken as written. It is our own for that, and for its speed on lines without quotes.
 */
export class RowSplitter {
  #rest = "";

  constructor(private readonly separator: string, private readonly path: string, private line = 1) {}

  push(chunk: string, isLast: boolean): Cells[] {
    const text = this.#rest + chunk + (isLast ? "\n" : "");
    const rows: Cells[] = [];
    let at = 0;
    // Searching only the new text keeps a very long line linear.
    const hasLine = isLast || chunk.includes("\n");
    for (let end = hasLine ? text.indexOf("\n") : -1; end >= 0; end = text.indexOf("\n", at)) {
      const line = text.slice(at, end);
      if (line.includes('"')) {
        const row = this.#quotedRow(text, at, isLast);
        if (row === undefined) break;
        rows.push({ cells: row.cells, line: this.line });
        this.line += row.end === end ? 1 : text.slice(at, row.end).split("\n").length;
        at = row.end + 1;
      } else {
        rows.push({ cells: line.split(this.separator), line: this.line++ });
        at = end + 1;
      }
    }
    this.#rest = text.slice(at);
    if (this.#rest.length > MAX_RECORD_LENGTH) {
      throw new InputError(
        `${this.path} line ${this.line}: the row is over the limit of 64 MiB. Is this a table?`,
      );
    }
    return rows;
  }

  /** The cells from `at` on and the index of their line end, or nothing until more text has come. */
  #quotedRow(text: string, at: number, isLast: boolean): { cells: string[]; end: number } | undefined {
    const cells: string[] = [];
    while (true) {
      const open = this.#skipSpaces(text, at);
      const close = text[open] === '"' ? closingQuote(text, open) : undefined;
      if (close === -1 && !isLast && text.length - open <= MAX_QUOTED_LENGTH) return undefined;
      if (close === -1 && ",;".includes(this.separator)) {
        throw new InputError(
          `${this.path} line ${this.line}: a cell opens a quote that is never closed. Close it, or remove it.`,
        );
      }
      const isClosed = close !== undefined && close >= 0;
      const after = isClosed ? this.#skipSpaces(text, close + 1) : at;
      if (after + this.separator.length > text.length && !isLast) return undefined;
      const isQuoted = isClosed && this.#endsCell(text, after);
      let end = isQuoted ? after : at;
      while (end < text.length && !this.#endsCell(text, end)) end++;
      if (end === text.length) return undefined;
      cells.push(isQuoted ? text.slice(open + 1, close).replaceAll('""', '"') : text.slice(at, end));
      if (text[end] === "\n") return { cells, end };
      at = end + this.separator.length;
    }
  }

  #endsCell(text: string, at: number): boolean {
    return text[at] === "\n" || text.startsWith(this.separator, at);
  }

  #skipSpaces(text: string, at: number): number {
    while (text[at] === " " && this.separator !== " ") at++;
    return at;
  }
}

/** The index of the quote that closes the one at `open`, or -1. */
function closingQuote(text: string, open: number): number {
  let at = text.indexOf('"', open + 1);
  while (at >= 0 && text[at + 1] === '"') at = text.indexOf('"', at + 2);
  return at - open > MAX_QUOTED_LENGTH ? -1 : at;
}
