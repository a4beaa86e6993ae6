import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { MAX_TEXT_LENGTH } from "../candidates.ts";
import { MAX_ID_LENGTH } from "../logs/log.ts";
import type { PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { filled, tidyId } from "../tables/cells.ts";
import type { Columns } from "../tables/columns.ts";
import { openTable, type Row, type Table } from "../tables/table.ts";
import { formatCount, type Tally } from "../tally.ts";

const MENDS = {
  "more cells than the header":
    "Put quotes around cells that hold the separator, or name it with --separator.",
  "a label that cannot be read": "Write a grade such as 0, 1 or 2, or yes or no.",
  "a rank that is no number": "Write 1 for a retriever's first passage, 2 for its second, and so on.",
  "a text of over a million characters": "Cut it into passages.",
  "a list in one cell": "Give each passage a row, or export the table as JSON Lines.",
  "an id that a spreadsheet has rounded": "Export the column as text.",
  "an id that is too long": `The limit is ${MAX_ID_LENGTH} characters.`,
  "other fields than a run's": "Write QUERY Q0 PASSAGE RANK SCORE TAG.",
  "other fields than those of qrels": "Write QUERY 0 PASSAGE GRADE.",
  "a time that cannot be read": "Write times like 11/15/2019 2:30:00 PM.",
  "impressions that cannot be read": "Write each with 1 for a click or 0, as in N28-1 N25-0.",
};

/** A few rows that cannot be read are skipped and counted. More than this share is a misread file. */
const MAX_UNREADABLE = 0.1;

/** Counts the rows of one file, and those that cannot be read. */
export class RowCount {
  rows = 0;
  #unreadable = 0;
  #first = "";

  constructor(private readonly path: string, private readonly tally: Tally) {}

  /** Counts `row`, and says whether its cells can be trusted. */
  admits({ cells, place, overflows }: Row): boolean {
    this.rows++;
    const long = cells.find((cell) => cell?.length > MAX_TEXT_LENGTH);
    if (overflows) this.fault("more cells than the header", place, cells.join(" | "));
    else if (long) this.fault("a text of over a million characters", place, long);
    return !overflows && !long;
  }

  /** The id in `cell`. Without a sound one, the row is counted as skipped. */
  id(cell: string | undefined, place: string): string | undefined {
    const id = tidyId(filled(cell));
    if (id === "") this.tally.skip("rows without an id", place);
    else if (id.length > MAX_ID_LENGTH) this.fault("an id that is too long", place, id);
    else if (/^\d[.,]\d+E\+\d\d$/.test(id)) this.fault("an id that a spreadsheet has rounded", place, id);
    else return id;
  }

  fault(fault: keyof typeof MENDS, place: string, value: string): void {
    this.#first ||= `${place}: the row has ${fault}: ${quote(value)}. ${MENDS[fault]}`;
    this.#unreadable++;
    this.tally.skip(`rows with ${fault}`, `${place}: ${quote(value)}`);
  }

  /** Tells the user what the file was taken `as`, or refuses it. */
  finish(as: string): void {
    const rows = formatCount(this.rows);
    if (this.rows === 0) throw new InputError(`${this.path}: there are no rows. Export it again.`);
    if (this.#unreadable === this.rows || this.#unreadable > Math.max(2, MAX_UNREADABLE * this.rows)) {
      throw new InputError(`${this.#first} ${formatCount(this.#unreadable)} of ${rows} rows cannot be read.`);
    }
    this.tally.read.push(`${rows} rows from ${this.path} as ${as}`);
  }
}

export function openFile<Role extends string>(
  { path, open }: SourceFile,
  columns: Columns<Role>,
  { encoding, separator }: PrepareSettings,
): Promise<Table<Role> & AsyncDisposable> {
  return openTable(path, columns, { encoding, separator, open });
}

/** Such as `(query "Question", label "score")`. */
export function describeColumns({ header, index }: Table<string>): string {
  const found = Object.entries(index).filter(([, at]) => at >= 0);
  return `(${found.map(([role, at]) => `${role} ${quote(header[at])}`).join(", ")})`;
}
