import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import type { PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { filled, parseNumber } from "../tables/cells.ts";
import type { Columns } from "../tables/columns.ts";
import { openTable, type Row, type Table } from "../tables/table.ts";
import { TimeReader } from "../tables/times.ts";
import { formatCount, type Tally } from "../tally.ts";
import { type LogRole, timeIndices, titleIndex } from "./columns.ts";
import { detached, Log, MAX_ID_LENGTH, toTitle } from "./log.ts";

/** A few rows that cannot be read are skipped and counted. More than this share is a misread file. */
const MAX_UNREADABLE = 0.1;

const TITLES_COMPARED = 1000;

/** What a spreadsheet makes of a long number. Different ids come out the same. */
const ROUNDED_ID = /^\d[.,]\d+E\+\d\d$/;

const MENDS = {
  "more cells than the header":
    "Put quotes around cells that hold the separator, or name it with --separator.",
  "a time that cannot be read": "Name the right column with --time, or write times like 2024-01-31 14:30:00.",
  "a rating that is no number": "Name the right column with --rating.",
  "an id that a spreadsheet has rounded": "Export the column as text.",
  [`an id of over ${MAX_ID_LENGTH} characters`]: "Name the right columns with --user and --item.",
};

/** Reads the `files` of one log, as a stream. */
export async function readLog(
  files: readonly SourceFile[],
  columns: Columns<LogRole>,
  settings: PrepareSettings,
  tally: Tally,
): Promise<Log> {
  const log = new Log();
  const times = new TimeReader(settings.dateOrder);
  for (const file of files) {
    const { encoding, separator } = settings;
    await using table = await openTable(file.path, columns, { encoding, separator, open: file.open });
    const reader = new RowReader(table, file.path, { log, times, settings, tally });
    for await (const rows of table.batches) for (const row of rows) reader.add(row);
    reader.finish();
  }
  times.settle(log.time);
  return log;
}

function setTitle(log: Log, item: number, cell: string | undefined): void {
  const title = toTitle(cell);
  if (title !== "") log.titles.set(item, detached(title));
}

interface Reading {
  readonly log: Log;
  readonly times: TimeReader;
  readonly settings: PrepareSettings;
  readonly tally: Tally;
}

/** Adds the rows of one file to a log, and counts those that it cannot. */
class RowReader {
  readonly #time: readonly number[];
  readonly #title: number;
  #rows = 0;
  #titlesAgain = 0;
  #titlesChanged = 0;
  #unreadable = 0;
  #firstFault = "";

  constructor(
    private readonly table: Table<LogRole>,
    private readonly path: string,
    private readonly to: Reading,
  ) {
    this.#time = timeIndices(table, to.settings, path);
    this.#title = titleIndex(table, to.settings);
  }

  add({ cells, place, overflows }: Row): void {
    const { log, times, settings, tally } = this.to;
    const { index } = this.table;
    this.#rows++;
    if (overflows) return this.#fault("more cells than the header", place, cells.join(" | "));
    const user = filled(cells[index.user]);
    const item = filled(cells[index.item]);
    if (user === "" || item === "") {
      return tally.skip(`rows without ${user === "" ? "a user" : "an item"}`, place);
    }
    if (!this.#isSoundId(user, place) || !this.#isSoundId(item, place)) return;
    const basket = index.basket < 0 ? undefined : filled(cells[index.basket]);
    if (basket === "") return tally.skip("rows without a basket", place);
    if (basket !== undefined && !this.#isSoundId(basket, place)) return;
    if (
      settings.minRating !== undefined &&
      !this.#isLiked(filled(cells[index.rating]), settings.minRating, place)
    ) return;
    let time = log.length;
    if (this.#time.length > 0) {
      const written = this.#timeText(cells);
      if (written === "") return tally.skip("rows without a time", place);
      time = times.read(written, log.length, place);
      if (Number.isNaN(time)) return this.#fault("a time that cannot be read", place, written);
    }
    const number = log.items.numberOf(item);
    log.add(log.users.numberOf(user), number, time, basket);
    if (this.#title >= 0) this.#addTitle(number, cells[this.#title], place);
  }

  finish(): void {
    if (this.#unreadable > Math.max(2, MAX_UNREADABLE * this.#rows)) {
      const share = `${formatCount(this.#unreadable)} of ${formatCount(this.#rows)} rows cannot be read.`;
      throw new InputError(`${this.#firstFault} ${share}`);
    }
    const { header, index } = this.table;
    const names = (indices: readonly number[]): string => indices.map((at) => quote(header[at])).join(" + ");
    const roles = [
      `user ${names([index.user])}`,
      `item ${names([index.item])}`,
      this.#time.length > 0 ? `time ${names(this.#time)}` : "no time: rows are taken as oldest first",
      ...(index.basket >= 0 ? [`basket ${names([index.basket])}`] : []),
      ...(this.#title >= 0 ? [`title ${names([this.#title])}`] : []),
      ...(this.to.settings.minRating === undefined ? [] : [`rating ${names([index.rating])}`]),
    ];
    this.to.tally.read.push(`${formatCount(this.#rows)} rows from ${this.path} (${roles.join(", ")})`);
  }

  /** In a log of reviews, "title" heads the review and does not name the item. That shows as it keeps changing. */
  #addTitle(item: number, cell: string | undefined, place: string): void {
    const { log, settings } = this.to;
    const known = log.titles.get(item);
    if (known === undefined) return setTitle(log, item, cell);
    if (settings.title !== undefined || ++this.#titlesAgain > TITLES_COMPARED) return;
    if (filled(cell) !== "" && toTitle(cell) !== known) this.#titlesChanged++;
    if (this.#titlesChanged > 5 + this.#titlesAgain / 2) {
      const column = quote(this.table.header[this.#title]);
      throw new InputError(
        `${place}: the column ${column} keeps changing for the same item, so it may not be its title. ` +
          `Add --title none to go by ids, or --title ${column} to take each item's first.`,
      );
    }
  }

  #timeText(cells: readonly string[]): string {
    const first = filled(cells[this.#time[0]]);
    if (this.#time.length === 1 || first === "") return first;
    const parts = this.#time.map((index) => filled(cells[index]));
    // Beside a date, a column called "time" may be a duration.
    if (parts.length === 2) return parts[1].includes(":") && !first.includes(":") ? parts.join(" ") : first;
    return parts.map((part) => /\d/.test(part) ? parseNumber(part) : part).join("-");
  }

  #isSoundId(id: string, place: string): boolean {
    if (id.length > MAX_ID_LENGTH) this.#fault(`an id of over ${MAX_ID_LENGTH} characters`, place, id);
    else if (ROUNDED_ID.test(id)) this.#fault("an id that a spreadsheet has rounded", place, id);
    else return true;
    return false;
  }

  #isLiked(written: string, least: number, place: string): boolean {
    const rating = parseNumber(written);
    if (written === "") this.to.tally.skip("rows without a rating", place);
    else if (Number.isNaN(rating)) this.#fault("a rating that is no number", place, written);
    else if (rating < least) this.to.tally.skip(`rows rated below ${least}`);
    return rating >= least;
  }

  #fault(fault: keyof typeof MENDS, place: string, value: string): void {
    if (this.#unreadable++ === 0) {
      this.#firstFault = `${place}: the row has ${fault}: ${quote(value)}. ${MENDS[fault]}`;
    }
    this.to.tally.skip(`rows with ${fault}`, `${place}: ${quote(value)}`);
  }
}
