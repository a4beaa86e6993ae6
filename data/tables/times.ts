import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { parseNumber } from "./cells.ts";
import { AMBIGUOUS_ZONES, DATE_ORDERS, type DateOrder, parseDate, type Readings } from "./dates.ts";

const ORDER_NAMES = { dmy: "day first", mdy: "month first", ymd: "year first" };

/** Below this (1973) a number is no Unix time. */
export const EARLIEST_UNIX_TIME = 1e8;

export const DAY_SECONDS = 86_400;
export const SPREADSHEET_EPOCH = Date.UTC(1899, 11, 30) / 1000;

/** Numbers that are dates: a spreadsheet's serial from 1954 to 2119, and `20240131`. Each gives seconds, or `NaN`. */
const NUMERIC_DATES: readonly ((number: number) => number)[] = [
  (serial) =>
    serial >= 20_000 && serial < 80_000
      ? SPREADSHEET_EPOCH + Math.round(serial * DAY_SECONDS * 1000) / 1000
      : NaN,
  (digits) => {
    const parts = /^((?:19|20)\d\d)(\d\d)(\d\d)$/.exec(String(digits));
    return parts ? Number(parseDate(parts.slice(1).join("-"))) : NaN;
  },
];

const ZONE_NAMES = Object.keys(AMBIGUOUS_ZONES).join("|");

/** Such as `CST=+08:00`. */
export const ZONE_SETTING = new RegExp(`^(${ZONE_NAMES})=[-+](0?\\d|1[0-4])(:?[0-5]\\d)?$`, "i");

/** After an offset, or in brackets, a zone's name is only a comment. */
const AMBIGUOUS_ZONE = new RegExp(`(?<![a-z(]|:\\d\\d(?:[.,]\\d+)? ?[-+][\\d:]+ )(${ZONE_NAMES})\\b`, "i");

/**
 * Reads one column of times. Whether 01/02/2024 has the day first is learned from the column's other values, so
 * such a time may be revised by {@link correctAmbiguous}.
 */
export class TimeReader {
  #orders: readonly DateOrder[];
  /** The rows that were read while the order was open, and their time under each order. */
  readonly #open = { rows: [] as number[], dmy: [] as number[], mdy: [] as number[], ymd: [] as number[] };
  /** A value of each kind, with its place, for messages. */
  readonly #seen: Partial<Record<"open" | "decisive" | "date" | "counter", string>> = {};

  /** `zones` are settings such as `CST=+08:00`. */
  constructor(private readonly given?: DateOrder, private readonly zones: readonly string[] = []) {
    this.#orders = given ? [given] : DATE_ORDERS;
  }

  /** The order of a date's parts, if the user or the values have settled it. */
  get order(): DateOrder | undefined {
    return this.#orders.length === 1 ? this.#orders[0] : undefined;
  }

  /** Seconds, or `NaN` if `text` is no time. */
  read(text: string, row: number, place: string): number {
    const number = parseNumber(text);
    if (Number.isFinite(number)) {
      if (number > 0 && number < EARLIEST_UNIX_TIME) this.#seen.counter ??= `${place}: ${quote(text)}`;
      return toSeconds(number);
    }
    const date = parseDate(text.replace(AMBIGUOUS_ZONE, (name) => this.#offsetOf(name, text, place)));
    const time = typeof date === "number" ? date : this.#choose(date, row, text, place);
    if (!Number.isNaN(time)) this.#seen.date ??= `${place}: ${quote(text)}`;
    return time;
  }

  /** Corrects the `times` by what only the whole column shows: the date order, and whether numbers are dates. */
  correctAmbiguous(times: Float64Array): void {
    const { open, date, counter } = this.#seen;
    if (date && counter) {
      throw new InputError(
        `${counter} cannot be compared with dates (${date}). Write the whole column one way.`,
      );
    }
    if (open && this.#orders.length > 1) {
      const choices = this.#orders.map((order) => `--date-order ${order} (${ORDER_NAMES[order]})`).join(
        " or ",
      );
      throw new InputError(`${open} is an ambiguous date, and no other row settles it. Add ${choices}.`);
    }
    this.#open.rows.forEach((row, at) => times[row] = this.#open[this.#orders[0]][at]);
    const form = NUMERIC_DATES.find((form) => times.every((time) => !Number.isNaN(form(time))));
    if (form) times.set(times.map(form));
  }

  #offsetOf(name: string, text: string, place: string): string {
    const setting = this.zones.findLast((zone) => zone.toLowerCase().startsWith(name.toLowerCase()));
    if (setting) return `UTC${setting.split("=")[1]}`;
    const choices = Object.entries(AMBIGUOUS_ZONES[name.toLowerCase()])
      .map(([offset, where]) => `--zone ${name}=${offset} (${where})`);
    throw new InputError(
      `${place}: ${quote(text)} has the name of several time zones. Add ${choices.join(" or ")}.`,
    );
  }

  #choose(readings: Readings, row: number, text: string, place: string): number {
    if (DATE_ORDERS.every((order) => Number.isNaN(readings[order]))) return NaN;
    const possible = this.#orders.filter((order) => !Number.isNaN(readings[order]));
    if (possible.length === 0) {
      const order = ORDER_NAMES[this.#orders[0]];
      const hint = this.given
        ? ". Check --date-order."
        : `, as an earlier one is (${this.#seen.decisive}). Write the whole column one way.`;
      throw new InputError(`${place}: ${quote(text)} is no date with the ${order}${hint}`);
    }
    if (possible.length < this.#orders.length) this.#seen.decisive = `${place}: ${quote(text)}`;
    this.#orders = possible;
    const time = readings[possible[0]];
    if (possible.some((order) => readings[order] !== time)) {
      this.#seen.open ??= `${place}: ${quote(text)}`;
      this.#open.rows.push(row);
      for (const order of possible) this.#open[order].push(readings[order]);
    }
    return time;
  }
}

/** Unix time comes in seconds, or in milli-, micro- or nanoseconds. Its size tells which. */
export function toSeconds(time: number): number {
  const size = Math.abs(time);
  return time / (size < 1e11 ? 1 : size < 1e14 ? 1e3 : size < 1e17 ? 1e6 : 1e9);
}

/** The nanoseconds past the second, of a time that is finer than a microsecond. A double's seconds cannot hold them. */
export function nanosecondsOf(text: string): number {
  const digits = text.length < 18 ? null : /^\d{10}(\d{9})$|[.,](\d{7,9})(?!\d|e)/i.exec(text);
  return digits === null ? 0 : Number((digits[1] ?? digits[2]).padEnd(9, "0"));
}
