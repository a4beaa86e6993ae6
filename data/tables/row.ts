/** What every format of table gives, and what its reader may be told. */
import type { TextOptions } from "../../base/text.ts";
import type { Aliases } from "./columns.ts";
import type { Quoting } from "./quoting.ts";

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

export interface TableOptions extends TextOptions {
  /** These two are found by looking, by default. */
  readonly separator?: string;
  readonly quoting?: Quoting;
  /** Whether a row's `record` has every column of a Parquet file, and not only the wanted ones. */
  readonly keepRecords?: boolean;
  /** Further columns whose cells are needed. */
  readonly alsoRead?: (header: readonly string[]) => readonly number[];
  /** Columns that the file's folders give, as in `year=2024/`. A column of the file itself comes first. */
  readonly partition?: Readonly<Record<string, string>>;
  readonly onGuess?: (guess: string, place: string) => void;
}
