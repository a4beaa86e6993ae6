/** The types that the readers of all table formats share. */
import type { TextOptions } from "../../base/text.ts";
import type { Aliases, Column } from "./columns.ts";
import type { Quoting } from "./delimited.ts";

export interface Row {
  readonly cells: readonly string[];
  readonly place: string;
  /** Whether it has more cells than the header, so that none can be trusted. */
  readonly overflows: boolean;
  /** For JSON and Parquet, where only the wanted columns are among the cells. */
  readonly record?: object;
}

export interface OpenTable {
  readonly header: readonly string[];
  readonly aliases?: Aliases;
  /** The index in `header` of each wanted column, or -1. */
  readonly indices: readonly number[];
  readonly batches: AsyncIterable<Row[]>;
}

/** Which file to open, which columns to find in it, and how to read it. */
export interface TableRequest extends TextOptions {
  readonly path: string;
  readonly columns: readonly Column[];
  /** By default it is detected. */
  readonly separator?: string;
  readonly quoting?: Quoting;
  /** The flag that sets `quoting`, for messages. By default `--quotes`. */
  readonly quotingFlag?: string;
  /** Whether a row's `record` has every column of a Parquet file, and not only the wanted ones. */
  readonly keepRecords?: boolean;
  /** Further columns whose cells are needed. */
  readonly alsoRead?: (header: readonly string[]) => readonly number[];
  /** Columns that the file's folders give, as in `year=2024/`. A column of the file itself comes first. */
  readonly partition?: Readonly<Record<string, string>>;
  readonly onGuess?: (guess: string, place: string) => void;
}
