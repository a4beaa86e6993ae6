/** The ways in which a column gives a day alone, or a time of day alone. Each turns a cell into plain text. */
import { parseNumber } from "./cells.ts";
import { parseDate } from "./dates.ts";
import { DAY_SECONDS, EARLIEST_UNIX_TIME, SPREADSHEET_EPOCH, toSeconds } from "./times.ts";

/** Nothing for a cell that is not of this form. */
export type CellForm = (cell: string) => string | undefined;

const MIDNIGHT = /[T ,]+(00?:00(:00(\.0+)?)?|12:00(:00)?\sAM)\s*(Z|UTC|\+00(:?00)?)?$/i;

/** What spreadsheets and pandas put before a time of day. */
const NO_DAY = /^(0 days|1899-12-3[01]|1900-01-01|1970-01-01)[T ]/;

function isoDay(seconds: number): string {
  return new Date(seconds * 1000).toISOString().slice(0, 10);
}

function ifDate(text: string): string | undefined {
  const date = parseDate(text);
  return (typeof date === "number" ? [date] : Object.values(date)).every(Number.isNaN) ? undefined : text;
}

/** `31012024` or `01312024`. As numbers, these are not in the order of time. */
export const yearLastDigits: CellForm = (cell) => {
  const parts = /^(\d\d?)(\d\d)((?:19|20)\d\d)$/.exec(cell);
  return parts ? ifDate(parts.slice(1).join("/")) : undefined;
};

export const DAY_FORMS: readonly CellForm[] = [
  function written(cell) {
    const day = cell.replace(MIDNIGHT, "");
    return day.includes(":") || /t\d{6}/i.test(day) ? undefined : ifDate(day);
  },
  function yearFirstDigits(cell) {
    const parts = /^((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0)?$/.exec(cell);
    return parts ? ifDate(parts.slice(1).join("-")) : undefined;
  },
  yearLastDigits,
  function unixTime(cell) {
    const seconds = toSeconds(parseNumber(cell));
    return seconds >= EARLIEST_UNIX_TIME && seconds < 1e11 && seconds % DAY_SECONDS === 0
      ? isoDay(seconds)
      : undefined;
  },
  function serial(cell) {
    return /^\d{1,5}(\.0)?$/.test(cell) ? isoDay(SPREADSHEET_EPOCH + DAY_SECONDS * Number(cell)) : undefined;
  },
];

export const writtenClock: CellForm = (cell) => {
  const clock = cell.replace(NO_DAY, "").replace(/^(\d\d?)\.(\d\d)\.(\d\d)/, "$1:$2:$3")
    .replace(/^(\d\d?)\s*([ap]m)$/i, "$1:00 $2");
  return /^\d\d?:/.test(clock.normalize("NFKC")) && ifDate(`2000-01-01 ${clock}`) ? clock : undefined;
};

/** Times of day as numbers: a spreadsheet's fraction of a day, `1320` or `132020`. */
export const NUMERIC_CLOCK_FORMS: readonly CellForm[] = [
  (cell) => {
    const share = parseNumber(cell);
    return share >= 0 && share < 1
      ? new Date(Math.round(share * DAY_SECONDS * 1000)).toJSON().slice(11)
      : undefined;
  },
  ...[4, 6].map((digits): CellForm => (cell) =>
    /^\d+$/.test(cell) && cell.length <= digits
      ? writtenClock(cell.padStart(digits, "0").replace(/\d\d(?!$)/g, "$&:"))
      : undefined
  ),
];

/** Whether `cell` is a day with its time of day. */
export function isMoment(cell: string): boolean {
  const number = parseNumber(cell);
  return Number.isNaN(number)
    ? cell.includes(":") && ifDate(cell) !== undefined
    : number >= EARLIEST_UNIX_TIME;
}
