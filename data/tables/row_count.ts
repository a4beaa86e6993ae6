import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { MAX_TEXT_LENGTH } from "../candidates.ts";
import { formatCount, type Summary } from "../summary.ts";
import { filledValue } from "./cells.ts";
import { isRounded, MAX_ID_LENGTH, tidyId } from "./ids.ts";
import type { Row } from "./row.ts";

const HINTS = {
  "more cells than the header":
    "Put quotes around cells that hold the separator, or name it with --separator.",
  "a label that cannot be read":
    "Give each word its grade, as in --grades Exact=2,Partial=1,Irrelevant=0, or name another column with --label.",
  "a rank that is no number": "Write 1 for a retriever's first passage, 2 for its second, and so on.",
  "a text of over a million characters": "Cut it into passages.",
  "a list in one cell": "Give each passage a row, or export the table as JSON Lines.",
  "an id that a spreadsheet has rounded":
    "Export the column as text, since a number keeps only about 15 digits.",
  [`an id of over ${MAX_ID_LENGTH} characters`]: "Is this the right column?",
  "a rating that is no number": "Name the right column with --rating.",
  "other fields than a run's": "Write QUERY Q0 PASSAGE RANK SCORE TAG.",
  "other fields than those of qrels": "Write QUERY 0 PASSAGE GRADE.",
  "a time that cannot be read": "Name the right column with --time, or write times like 2024-01-31 14:30:00.",
  "impressions that cannot be read": "Write each with 1 for a click or 0, as in N28-1 N25-0.",
};

/** A few rows that cannot be read are skipped and counted. More than one, and than this share, is a misread file. */
const MAX_UNREADABLE = 0.01;

/** Counts the rows of one file, and those that cannot be read. */
export class RowCount {
  rows = 0;
  #unreadable = 0;
  #first = "";

  constructor(private readonly path: string, private readonly summary: Summary) {}

  /** Counts `row`, and says whether its cells can be trusted. */
  admits({ cells, place, overflows }: Row): boolean {
    this.rows++;
    const long = cells.find((cell) => cell?.length > MAX_TEXT_LENGTH);
    if (overflows) this.fault("more cells than the header", place, cells.join(" | "));
    else if (long) this.fault("a text of over a million characters", place, long);
    return !overflows && !long;
  }

  /** The id in `cell`. Without a valid one, the row is counted as skipped. */
  id(cell: string | undefined, place: string): string | undefined {
    const id = filledValue(cell);
    if (id === "") this.summary.skip("rows without an id", place);
    else if (this.isValidId(id, place)) return tidyId(id);
  }

  /** Whether `id` is valid. A row with an invalid one is counted as skipped. */
  isValidId(id: string, place: string): boolean {
    if (id.length > MAX_ID_LENGTH) this.fault(`an id of over ${MAX_ID_LENGTH} characters`, place, id);
    else if (isRounded(id)) this.fault("an id that a spreadsheet has rounded", place, id);
    else return true;
    return false;
  }

  fault(fault: keyof typeof HINTS, place: string, value: string): void {
    this.#first ||= `${place}: the row has ${fault}: ${quote(value)}. ${HINTS[fault]}`;
    this.#unreadable++;
    this.summary.skip(`rows with ${fault}`, `${place}: ${quote(value)}`);
  }

  /** Refuses a file with too many rows that cannot be read. */
  check(): void {
    const allowed = Math.min(this.rows - 1, Math.max(1, MAX_UNREADABLE * this.rows));
    if (this.rows === 0 || this.#unreadable <= allowed) return;
    const share = `${formatCount(this.#unreadable)} of ${formatCount(this.rows)} rows cannot be read.`;
    throw new InputError(`${this.#first} ${share}`);
  }

  /** Refuses an empty or unreadable file. Otherwise notes in the summary what it was read `as`. */
  finish(as: string): void {
    if (this.rows === 0) throw new InputError(`${this.path}: there are no rows. Export it again.`);
    this.check();
    this.summary.read.push(`${formatCount(this.rows)} rows from ${this.path} as ${as}`);
  }
}
