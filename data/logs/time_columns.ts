/** Which columns of a log give a row's time. A day may have its time of day elsewhere, and either may be in parts. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import type { PrepareSettings } from "../settings.ts";
import { filledValue, parseNumber } from "../tables/cells.ts";
import { findGiven, foldName, listNames, splitGiven } from "../tables/columns.ts";
import type { Row } from "../tables/row.ts";
import type { Table } from "../tables/table.ts";
import {
  type CellForm,
  DAY_FORMS,
  isMoment,
  NUMERIC_CLOCK_FORMS,
  writtenClock,
  yearLastDigits,
} from "../tables/time_parts.ts";
import { basketsBy, type LogRole, NONE } from "./roles.ts";

/** The columns of a time, and a row's time as text, which is empty if its cells are. */
export interface TimeColumns {
  readonly indices: readonly number[];
  text(cells: readonly string[]): string;
}

const UNITS = {
  date: "date dt day",
  time: "timestamp datetime timeofday hourmin time clock",
  year: "year",
  month: "month",
  day: "dayofmonth day",
  hour: "hourofday hour hr",
  minute: "minute min",
  second: "second sec",
  millisecond: "millisecond",
};
type Unit = keyof typeof UNITS;

/** `date` and `order_time` are about the same event. `ship_time` and `watch_time` are not. */
const USUAL_STEMS = [
  "",
  ..."event order purchase invoice transaction trans sale visit click created local".split(" "),
];

/** A column is of a form if this share of its first values is. */
const NEARLY_ALL = 0.9;

/** The columns that may say something of a row's time. */
export function timeLike(header: readonly string[], { time }: PrepareSettings): number[] {
  const units = Object.keys(UNITS) as Unit[];
  const named = [...header.keys()].filter((at) =>
    units.some((unit) => stemOf(header[at], unit) !== undefined)
  );
  return [...named, ...splitGiven(time ?? "").map((name) => findGiven(header, name))];
}

/** What stands before the unit in a column's name: `order` in `Order Date`. */
function stemOf(name: string, unit: Unit): string | undefined {
  const folded = foldName(name).replace(/(utc|local)$/, "");
  const ending = UNITS[unit].split(" ").find((ending) => folded.endsWith(ending));
  return ending && folded.slice(0, -ending.length);
}

/** The columns of a row's time, or nothing if the log has no times. `sample` is the table's first rows. */
export function findTimeColumns(
  table: Table<LogRole>,
  sample: readonly Row[],
  settings: PrepareSettings,
  path: string,
): TimeColumns | undefined {
  const { header, index } = table;
  if (settings.time === NONE) return undefined;
  const finder = new TimeColumnFinder(header, sample);
  const listed = settings.time === undefined || header.includes(settings.time)
    ? []
    : splitGiven(settings.time);
  if (listed.length > 1) return finder.fromList(listed, path);
  const found = index.time < 0 ? finder.fromParts() : finder.around(index.time, settings.time === undefined);
  if (found) return found;
  if (basketsBy(settings) === "time") {
    throw new InputError(
      `${path}: --basket time needs a column of times. Name it with --time, or name a column of orders with --basket.`,
    );
  }
  // A column that was only guessed to hold orders may give the order of the rows.
  const used = Object.values(settings.basket === undefined ? { ...index, basket: -1 } : index);
  const unknown = header.filter((name, at) => name !== "" && !used.includes(at));
  if (unknown.length === 0) return undefined;
  throw new InputError(
    `${path}: there is no column like "timestamp" among ${listNames(unknown)}. ` +
      `Name it with --time, or add --time ${NONE} if the rows are in order, oldest first.`,
  );
}

class TimeColumnFinder {
  constructor(private readonly header: readonly string[], private readonly sample: readonly Row[]) {}

  /** Joins `main` with the day or time of day that it lacks. A guessed day gives way to a column of full times. */
  around(main: number, isGuess: boolean): TimeColumns {
    const name = this.header[main];
    const stem = stemOf(name, "time") ?? stemOf(name, "date") ?? "";
    const clock = stemOf(name, "date") === undefined ? this.#clock(main) : undefined;
    const itsDay = clock &&
      (this.#first("date", stem, (at) => this.#day(at), main) ?? this.#dayInParts(stem));
    if (clock && itsDay) return joined(itsDay, clock);

    const day = this.#day(main);
    const finer = day && isGuess ? this.#first("time", stem, (at) => this.#moment(at), main) : undefined;
    const itsClock = day && this.#clockOf(stem, main);
    return finer ??
      (day && itsClock ? joined(day, itsClock) : this.#inForm(main, [yearLastDigits]) ?? column(main));
  }

  fromParts(): TimeColumns | undefined {
    const stems = this.header.flatMap((name) => stemOf(name, "year") ?? []);
    for (const stem of stems.sort((a, b) => a.length - b.length)) {
      const [day, clock] = [this.#dayInParts(stem), this.#clockOf(stem)];
      if (day) return clock ? joined(day, clock) : day;
    }
  }

  /** A day or its three parts, and then a time of day or its parts. */
  fromList(names: readonly string[], path: string): TimeColumns {
    const indices = names.map((name) => findGiven(this.header, name));
    if (indices.includes(-1)) {
      const name = quote(names[indices.indexOf(-1)]);
      throw new InputError(`${path}: --time names ${name}, which is not among ${listNames(this.header)}.`);
    }
    const isYear = this.#isMostly(indices[0], (cell) => /^(19|20)\d\d(\.0)?$/.test(cell)) &&
      indices.length >= 3;
    const day = isYear ? dayFrom(indices.splice(0, 3)) : this.#day(indices.shift()!);
    const isHour = this.#isMostly(indices[0], (cell) => Number.isInteger(+cell) && +cell <= 24);
    const clock = isHour ? clockFrom(indices) : indices.length === 1 ? this.#clock(indices[0]) : undefined;
    if (day && indices.length === 0) return day;
    if (day && clock) return joined(day, clock);
    throw new InputError(
      `${path}: --time takes a day and then its time of day, or the parts of each from the year down. ` +
        `The values of ${listNames(names)} are not that.`,
    );
  }

  #day(at: number): TimeColumns | undefined {
    return this.#inForm(at, DAY_FORMS);
  }

  /** The column as a time of day. Numbers under four digits are more often a duration, so they are not one. */
  #clock(at: number): TimeColumns | undefined {
    const values = this.#values(at);
    const mayBeClock = values.some((cell) => cell.length >= 4);
    const numeric = NUMERIC_CLOCK_FORMS.filter((form) => mayBeClock && values.every(form));
    return this.#inForm(at, [writtenClock, ...numeric]);
  }

  #moment(at: number): TimeColumns | undefined {
    return this.#isMostly(at, isMoment) && !this.#day(at) && !this.#clock(at) ? column(at) : undefined;
  }

  #clockOf(stem: string, main = -1): TimeColumns | undefined {
    const whole = (at: number): TimeColumns | undefined => this.#clock(at);
    const parts = this.#parts(stem, ["hour", "minute", "second", "millisecond"]);
    return this.#first("time", stem, whole, main) ??
      (parts.length > 0 ? whole(parts[0]) ?? clockFrom(parts) : undefined);
  }

  #dayInParts(stem: string): TimeColumns | undefined {
    const parts = this.#parts(stem, ["year", "month", "day"]);
    return parts.length === 3 ? dayFrom(parts) : undefined;
  }

  /** A column for each of `units`, up to the first that has none. */
  #parts(stem: string, units: readonly Unit[]): number[] {
    const indices = units.map((unit) => this.#related(unit, stem)[0] ?? -1);
    return indices.includes(-1) ? indices.slice(0, indices.indexOf(-1)) : indices;
  }

  #first(
    unit: Unit,
    stem: string,
    read: (at: number) => TimeColumns | undefined,
    except: number,
  ): TimeColumns | undefined {
    return this.#related(unit, stem).filter((at) => at !== except).map(read).find(Boolean);
  }

  /** The columns of `unit` that are about the same event as `stem`, the likeliest first. */
  #related(unit: Unit, stem: string): number[] {
    const stems = [stem, ...USUAL_STEMS.includes(stem) ? USUAL_STEMS : [""]];
    return stems.flatMap((one) =>
      [...this.header.keys()].filter((at) => stemOf(this.header[at], unit) === one)
    );
  }

  /** A cell that does not fit the form stays as it is. */
  #inForm(at: number, forms: readonly CellForm[]): TimeColumns | undefined {
    const form = forms.find((form) => this.#isMostly(at, (cell) => form(cell) !== undefined));
    return form && { indices: [at], text: (cells) => form(filledValue(cells[at])) ?? filledValue(cells[at]) };
  }

  #isMostly(at: number, test: (cell: string) => boolean): boolean {
    const values = this.#values(at);
    return values.length > 0 && values.filter(test).length >= NEARLY_ALL * values.length;
  }

  #values(at: number): string[] {
    return this.sample.map(({ cells }) => filledValue(cells[at])).filter(Boolean);
  }
}

function column(at: number): TimeColumns {
  return { indices: [at], text: (cells) => filledValue(cells[at]) };
}

function joined(day: TimeColumns, clock: TimeColumns): TimeColumns {
  return {
    indices: [...day.indices, ...clock.indices],
    text(cells) {
      const date = day.text(cells);
      return date === "" || date.includes(":") ? date : `${date} ${clock.text(cells)}`.trim();
    },
  };
}

/** The cells at `indices` without the `.0` of a data frame. A month may be a word. */
function numbersAt(cells: readonly string[], indices: readonly number[]): string[] {
  return indices.map((at) => filledValue(cells[at])).map((cell) =>
    /\d/.test(cell) ? String(parseNumber(cell)) : cell
  );
}

function dayFrom(indices: readonly number[]): TimeColumns {
  return { indices, text: (cells) => filledValue(cells[indices[0]]) && numbersAt(cells, indices).join("-") };
}

function clockFrom(indices: readonly number[]): TimeColumns {
  return {
    indices,
    text(cells) {
      const [hour, minute = "", second = "", millisecond] = numbersAt(cells, indices);
      const seconds = second.replace(/^\d*/, (whole) => whole.padStart(2, "0"));
      const fraction = millisecond ? `.${millisecond.padStart(3, "0")}` : "";
      return hour && `${hour}:${minute.padStart(2, "0")}:${seconds}${fraction}`;
    },
  };
}
