import { InputError } from "../../base/errors.ts";
import { MAX_RECORD_LENGTH } from "../../base/text.ts";
import { formatCount } from "../summary.ts";
import {
  MAX_CELLS,
  MAX_QUOTED_LENGTH,
  type ParsedRow,
  parseRow,
  type Quoting,
  type Text,
} from "./quoting.ts";

export interface Cells {
  readonly cells: string[];
  /** The line on which the row begins. */
  readonly line: number;
}

export interface SplitOptions {
  readonly firstLine?: number;
  /** Without it, a row is read in the way that gives it `width` cells. */
  readonly quoting?: Quoting;
  /** How many cells the header has. */
  readonly width?: number;
  readonly onGuess?: (guess: string, place: string) => void;
}

/** Text holds these all the time, so those who write them between cells also quote. */
const COMMON_IN_TEXT = [",", ";", " "];

/** A quoted cell has swallowed rows if more than this share of its lines look like rows. */
const MOSTLY = 0.8;

/**
 * Splits CSV and its kin into rows, as text arrives. It is our own because real files mix their quoting with stray
 * quotes, and for its speed on lines without any.
 */
export class RowSplitter {
  #rest = "";
  /** An unfinished row is parsed again only once its text has doubled, which keeps a long row linear. */
  #retryLength = 0;
  #line: number;
  #quoting: Quoting;

  constructor(
    private readonly separator: string,
    private readonly path: string,
    private readonly options: SplitOptions = {},
  ) {
    this.#line = options.firstLine ?? 1;
    this.#quoting = options.quoting ?? "double";
  }

  push(chunk: string, isLast: boolean): Cells[] {
    const text = this.#rest += chunk + (isLast ? "\n" : "");
    if (!isLast && text.length < this.#retryLength) return [];
    const rows: Cells[] = [];
    let at = 0;
    for (let end = text.indexOf("\n"); end >= 0; end = text.indexOf("\n", at)) {
      const line = text.slice(at, end);
      const row = line.includes('"') || line.includes("\\")
        ? this.#parse({ text, separator: this.separator, isLast }, at)
        : { cells: line.split(this.separator, MAX_CELLS + 1), end };
      if (row === undefined) break;
      if (row.cells.length > MAX_CELLS) throw this.#overLimit(`${formatCount(MAX_CELLS)} cells`);
      if (row.end - at > MAX_RECORD_LENGTH) throw this.#overLimit("64 MiB");
      rows.push({ cells: row.cells, line: this.#line });
      this.#line += row.end === end ? 1 : text.slice(at, row.end).split("\n").length;
      at = row.end + 1;
    }
    this.#rest = text.slice(at);
    if (this.#rest.length > MAX_RECORD_LENGTH) throw this.#overLimit("64 MiB");
    this.#retryLength = Math.min(2 * this.#rest.length, MAX_RECORD_LENGTH);
    return rows;
  }

  get #place(): string {
    return `${this.path} line ${this.#line}`;
  }

  #overLimit(limit: string): InputError {
    return new InputError(`${this.#place}: the row is over the limit of ${limit}. Is this a table?`);
  }

  #parse(source: Text, at: number): ParsedRow | undefined {
    // A backslash can escape the file's last line end.
    let row = parseRow(source, at, this.#quoting) ??
      (source.isLast ? parseRow(source, at, "double") : undefined);
    const isOpen = this.options.quoting === undefined && this.options.width !== undefined;
    if (row && isOpen) row = this.#withOtherEscapes(row, source, at);
    if (row && isOpen) row = this.#withoutStrayQuotes(row, source, at);
    if (row?.flaw === "never closed" && ",;".includes(this.separator)) {
      throw new InputError(
        `${this.#place}: a cell opens a quote that is never closed, or not within the limit of ` +
          `${formatCount(MAX_QUOTED_LENGTH)} characters. Close it, or add --quotes none if quotes are text.`,
      );
    }
    return row;
  }

  #fits({ cells, flaw }: ParsedRow): boolean {
    return flaw === undefined && cells.length === this.options.width;
  }

  /** A row that fits only under the other kind of escape changes the kind for the rows below. */
  #withOtherEscapes(row: ParsedRow, source: Text, at: number): ParsedRow | undefined {
    if (this.#fits(row) || !/\\|""/.test(source.text.slice(at, row.end))) return row;
    const quoting = this.#quoting === "double" ? "backslash" : "double";
    const other = parseRow(source, at, quoting);
    if (other === undefined) return source.isLast ? row : undefined;
    if (!this.#fits(other)) return row;
    this.#quoting = quoting;
    if (quoting === "backslash") {
      this.options.onGuess?.("files whose backslashes are read as escapes (see --quotes)", this.#place);
    }
    return other;
  }

  /** In a file without quoting, two stray quotes would make one cell of everything between them. */
  #withoutStrayQuotes(row: ParsedRow, source: Text, at: number): ParsedRow | undefined {
    const { separator, options: { width = 0, onGuess } } = this;
    const isMultiline = source.text.indexOf("\n", at) < row.end;
    if (!isMultiline && row.cells.length >= width) return row;
    const lines = source.text.slice(at, row.end).split("\n").filter(Boolean);
    const alike = lines.filter((line) =>
      !line.startsWith(separator) && line.split(separator).length === width
    );
    const holdsRows = alike.length > MOSTLY * lines.length;
    const isCommon = COMMON_IN_TEXT.includes(separator);
    if (holdsRows && !isCommon) {
      onGuess?.("rows with a stray quote, which is read as text (see --quotes)", this.#place);
      return parseRow(source, at, "none");
    }
    const isDoubtful = isCommon ? holdsRows : row.cells.some((cell) => cell.includes(separator));
    if (isMultiline && isDoubtful) {
      onGuess?.("quoted cells that seem to hold whole rows (if they do, add --quotes none)", this.#place);
    }
    return row;
  }
}
