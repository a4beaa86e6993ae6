/** Dates as people write them, in seconds since 1970. A time without a zone is UTC, wherever we run. */

export const DATE_ORDERS = ["dmy", "mdy", "ymd"] as const;
export type DateOrder = (typeof DATE_ORDERS)[number];

/** A date such as 01/02/2024 under each order of its parts; `NaN` where that gives no date. */
export type Readings = Readonly<Record<DateOrder, number>>;

const MONTHS = "january february march april may june july august september october november december".split(
  " ",
);
const ZONES: Record<string, number> = {
  ...{ z: 0, utc: 0, gmt: 0, cet: 1, cest: 2, eet: 2, eest: 3, jst: 9 },
  ...{ est: -5, edt: -4, cdt: -5, mst: -7, mdt: -6, pst: -8, pdt: -7 },
};

/** Zones that share a name. A date with one is read as UTC, so a caller must first put the offset in its place. */
export const AMBIGUOUS_ZONES: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  cst: { "-06:00": "North America", "+08:00": "China", "-05:00": "Cuba" },
  bst: { "+01:00": "Britain", "+06:00": "Bangladesh" },
  ist: { "+05:30": "India", "+01:00": "Ireland", "+02:00": "Israel" },
};

const ISO = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d):(\d\d(?:\.\d+)?)Z?)?$/;
const COMPACT = /^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)/;
const ZONE = Object.keys({ ...ZONES, ...AMBIGUOUS_ZONES }).join("|");
const CLOCK = new RegExp(
  /(?:^|[\s,:_t])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?/.source +
    `\\s*(${ZONE})?\\b\\s*(?:([-+])(\\d\\d?):?(\\d\\d)?(?: (?:${ZONE})\\b)?)?`,
);
const FILLER =
  /\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(at|of)\b|(?<=\d)(st|nd|rd|th)\b|\([a-z ]+\)|[年月日]/g;

/** The moment that `text` names, or its readings where the order of its parts is open. `NaN` if it is no date. */
export function parseDate(text: string): number | Readings {
  const iso = ISO.exec(text);
  if (iso) {
    return dayStart(+iso[1], +iso[2], +iso[3]) + clockSeconds(+(iso[4] ?? 0), +(iso[5] ?? 0), +(iso[6] ?? 0));
  }
  if (text.length > 100) return NaN;
  const plain = text.normalize("NFKC").toLowerCase().replace(COMPACT, "$1-$2-$3 $4:$5:$6");
  const clock = CLOCK.exec(plain);
  const seconds = clock ? secondsOf(clock) : 0;
  const date = plain.replace(CLOCK, " ").replace(FILLER, " ");
  const parts: string[] = date.match(/\d+|[^\d\s,./-]+/g) ?? [];
  if (parts.length !== 3) return NaN;
  const [first, second, third] = parts;
  const at = (year: string, month: string | number, day: string): number =>
    day.length > 2 ? NaN : dayStart(fullYear(year), +month, +day) + seconds;
  const named = parts.findIndex((part) => monthOf(part) > 0);
  if (first.length === 4 && named !== 0) return at(first, named === 1 ? monthOf(second) : second, third);
  if (named === 0) return at(third, monthOf(first), second);
  if (named === 1) return at(third, monthOf(second), first);
  // Only those who put the day first write dots.
  const mdy = /\d\.\s*\d+\./.test(date) && !Number.isNaN(at(third, second, first))
    ? NaN
    : at(third, first, second);
  return { dmy: at(third, second, first), mdy, ymd: date.includes(".") ? NaN : at(first, second, third) };
}

function monthOf(word: string): number {
  return word.length < 3 ? 0 : MONTHS.findIndex((month) => month.startsWith(word)) + 1;
}

function fullYear(year: string): number {
  if (year.length === 2) return +year + (+year < 69 ? 2000 : 1900);
  return year.length === 4 ? +year : NaN;
}

function dayStart(year: number, month: number, day: number): number {
  const start = Date.UTC(year, month - 1, day);
  const exists = year >= 1000 && month >= 1 && month <= 12 && day >= 1 &&
    (day <= 28 || start < Date.UTC(year, month));
  return exists ? start / 1000 : NaN;
}

function clockSeconds(hour: number, minute: number, second: number): number {
  return hour <= 24 && minute < 60 && second < 61 ? hour * 3600 + minute * 60 + second : NaN;
}

function secondsOf(clock: RegExpExecArray): number {
  const [, hour, minute, second = "0", half, zone = "z", sign, zoneHours = "0", zoneMinutes = "0"] = clock;
  const hours = half === undefined || +hour > 12 ? +hour : +hour % 12 + (half === "p" ? 12 : 0);
  const offset = (ZONES[zone] ?? 0) * 3600 +
    (sign === "-" ? -1 : 1) * (+zoneHours * 3600 + +zoneMinutes * 60);
  return clockSeconds(hours, +minute, +second.replace(",", ".")) - offset;
}
