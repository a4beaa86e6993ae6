/** Which rows of a log count: those that `--where` names, less returns, cancellations and dislikes. */
import { InputError } from "../../base/errors.ts";
import { didYouMean } from "../../base/suggest.ts";
import { quote } from "../../base/text.ts";
import type { ImportContext } from "../settings.ts";
import { formatCount, type Summary } from "../summary.ts";
import { filled, filledValue, parseNumber } from "../tables/cells.ts";
import { findGiven, foldName, listNames } from "../tables/columns.ts";
import { tidyId } from "../tables/ids.ts";
import type { Table } from "../tables/table.ts";
import * as words from "./event_words.ts";
import type { LogRole } from "./roles.ts";

/** The value of `--where` that keeps all rows, whatever its column says. */
const ANY = "any";

/** A column with more values than this holds names, and no types of event. */
const MAX_EVENT_TYPES = 100;

/** Judges rows by one column. */
interface Rule {
  /** Why a row with this cell is left out, if it is. */
  objection(cell: string): string | undefined;
  /** Says what it chose, once all rows are read. @throws InputError if the user must choose. */
  conclude(summary: Summary, path: string): void;
}

/** For each kind of column, a test of its folded name, and its rule. */
const RULES: readonly [RegExp, (column: string) => Rule][] = [
  [words.EVENT_COLUMN, (column) => eventRule(column, true)],
  [words.POSSIBLE_EVENT_COLUMN, (column) => eventRule(column, false)],
  [
    words.QUANTITY_COLUMN,
    (column) => signRule(column, "is 0 or less", (n) => isNegative(n) || parseNumber(n) === 0),
  ],
  [words.AMOUNT_COLUMN, (column) => signRule(column, "is negative", isNegative)],
  [words.UNDONE_COLUMN, (column) => flagRule(column, "is set", (cell) => !words.NO.test(foldName(cell)))],
  [
    words.LIKED_COLUMN,
    (column) => flagRule(column, "says no", (cell) => isNegative(cell) || words.NO.test(foldName(cell))),
  ],
];

/** One for all files of a log. */
export class RowFilter {
  readonly #where: readonly { column: string; values: string }[];
  readonly #rules = new Map<string, Rule>();

  constructor(private readonly context: ImportContext) {
    this.#where = (context.settings.where ?? []).map((clause) => {
      const [, column, values] = /^(.+?)=(.*)$/s.exec(clause)!;
      return { column: column.trim(), values: values.trim() };
    });
  }

  /** The columns that it may look at. */
  columnsIn(header: readonly string[]): number[] {
    const known = [...header.keys()].filter((at) => RULES.some(([name]) => name.test(foldName(header[at]))));
    return [...this.#where.map(({ column }) => findGiven(header, column)), ...known];
  }

  /** Gives a test of the rows of `table`, which counts those that it leaves out. */
  open(
    { header, index }: Table<LogRole>,
    path: string,
  ): (cells: readonly string[], place: string) => boolean {
    const { settings, summary } = this.context;
    const tests: [number, Rule][] = [];
    const use = (at: number, kind: unknown, make: (column: string) => Rule): void => {
      const key = `${foldName(header[at])} ${kind}`;
      if (!this.#rules.has(key)) this.#rules.set(key, make(header[at]));
      tests.push([at, this.#rules.get(key)!]);
    };
    const settled = new Set([index.user, index.item, index.time, index.title, index.basket]);
    if (settings.minRating !== undefined) settled.add(index.rating);
    for (const { column, values } of this.#where) {
      const at = findGiven(header, column);
      if (at < 0) {
        throw new InputError(
          `${path}: --where names ${quote(column)}, which is not among ${listNames(header)}.${
            didYouMean(column, header)
          }`,
        );
      }
      settled.add(at);
      if (values !== ANY) use(at, values, (name) => whereRule(name, values));
    }
    for (const [name, make] of RULES) {
      header.forEach((column, at) => !settled.has(at) && name.test(foldName(column)) && use(at, name, make));
    }
    if (index.rating >= 0 && !settled.has(index.rating)) use(index.rating, "rating", ratingRule);
    return (cells, place) =>
      tests.every(([at, rule]) => {
        const objection = rule.objection(cells[at] ?? "");
        if (objection) summary.skip(objection, place);
        return !objection;
      });
  }

  conclude(path: string): void {
    for (const rule of this.#rules.values()) rule.conclude(this.context.summary, path);
  }
}

function whereFlag(column: string, values: string): string {
  const clause = `${column}=${values}`;
  return `--where ${/^[\w.,=-]+$/.test(clause) ? clause : quote(clause)}`;
}

/** `listed` is values between commas, or one value that holds commas. */
function whereRule(column: string, listed: string): Rule {
  const spell = (value: string): string => tidyId(filled(value)).toLowerCase();
  const values = listed.split(",").map(spell);
  const wanted = new Set([...values, spell(listed)]);
  const [found, others] = [new Set<string>(), new Set<string>()];
  const objection = `rows that ${whereFlag(column, listed)} leaves out`;
  return {
    objection(cell) {
      const value = spell(cell);
      if (wanted.has(value)) return void found.add(value);
      if (others.size < MAX_EVENT_TYPES) others.add(value);
      return objection;
    },
    conclude(summary, path) {
      for (const value of found.has(spell(listed)) ? [] : values.filter((value) => !found.has(value))) {
        const finding = `no row has ${quote(value)} in the column ${quote(column)}`;
        const hint = didYouMean(value, others);
        if (found.size > 0 && hint === "") summary.note(finding);
        else throw new InputError(`${path}: ${finding}, which has ${listNames([...others])}.${hint}`);
      }
    },
  };
}

/** Leaves out the unwanted events. The others must be alike: a view is no purchase, and an unknown word may be anything. */
function eventRule(column: string, isCertain: boolean): Rule {
  const events = new Map<string, { value: string; rows: number; meaning?: words.Meaning }>();
  return {
    objection(cell) {
      const value = filled(cell);
      if (value === "") return;
      const event = events.get(value) ?? { value, rows: 0, meaning: words.meaningOf(foldName(value)) };
      if (event.rows++ === 0 && (events.size <= MAX_EVENT_TYPES || event.meaning)) events.set(value, event);
      if (event.meaning === "unwanted") return `rows whose ${quote(column)} is ${quote(value)}`;
    },
    conclude(summary, path) {
      const all = [...events.values()].sort((a, b) => b.rows - a.rows);
      const kept = all.filter(({ meaning }) => meaning !== "unwanted");
      const meanings = new Set(kept.map(({ meaning }) => meaning));
      const dropsRows = kept.length < all.length;
      const namesEvents = dropsRows || meanings.has("purchase") && meanings.has("interest") ||
        isCertain && all.length <= MAX_EVENT_TYPES;
      if (!namesEvents || all.length < 2 && !dropsRows) return;
      const list = (some: typeof all): string =>
        some.slice(0, 20).map(({ value, rows }) => `${quote(value)} (${formatCount(rows)})`).join(", ");
      if (meanings.size > 1 || meanings.has(undefined)) {
        const bought = kept.filter(({ meaning }) => meaning === "purchase");
        const suggested = (bought.length > 0 ? bought : [kept[0]]).map(({ value }) => value).join();
        throw new InputError(
          `${path}: the column ${quote(column)} has ${list(all)}. Say which rows count, as in ` +
            `${whereFlag(column, suggested)}, or keep all with ${whereFlag(column, ANY)}.`,
        );
      }
      summary.note(
        `the rows that count have ${list(kept) || "nothing"} in the column ${quote(column)} ` +
          `(${whereFlag(column, "A,B")} chooses others, and ${whereFlag(column, ANY)} all)`,
      );
    },
  };
}

/** Also as accounts write it: `(2)`, `2-` or `-$2.50`. */
function isNegative(cell: string): boolean {
  return /^\D*[-−(]\D*[\d.,]*[1-9]|[1-9][\d.,]*-$/.test(cell);
}

/** Leaves out the rows whose cell is filled and `isUnwanted`. */
function flagRule(column: string, finding: string, isUnwanted: (cell: string) => boolean): Rule {
  const objection = `rows whose ${quote(column)} ${finding} (${whereFlag(column, ANY)} keeps them)`;
  return {
    objection(cell) {
      const value = filledValue(cell);
      if (value !== "" && isUnwanted(value)) return objection;
    },
    conclude() {},
  };
}

/** Returns are the lesser part of a log. Where most numbers are negative, the sign means something else. */
function signRule(column: string, finding: string, isUnwanted: (cell: string) => boolean): Rule {
  let balance = 0;
  const rule = flagRule(column, finding, isUnwanted);
  return {
    objection(cell) {
      const objection = rule.objection(cell);
      balance += objection ? -1 : 1;
      return objection;
    },
    conclude(_, path) {
      if (balance >= 0) return;
      throw new InputError(
        `${path}: the column ${quote(column)} ${finding} in most rows, which would mark them as returns. ` +
          `Remove the returns, and add ${whereFlag(column, ANY)}.`,
      );
    },
  };
}

/** A negative rating is a dislike. On other scales, only the user knows where liking begins. */
function ratingRule(column: string): Rule {
  let [least, most, isWhole] = [Infinity, -Infinity, true];
  return {
    objection(cell) {
      const rating = parseNumber(filled(cell).replace("−", "-"));
      if (Number.isNaN(rating)) return;
      [least, most] = [Math.min(least, rating), Math.max(most, rating)];
      isWhole &&= Number.isInteger(rating);
      if (rating < 0) return `rows whose ${quote(column)} is negative`;
    },
    conclude(summary, path) {
      if (least === 0 && most === 1 && isWhole) {
        throw new InputError(
          `${path}: the column ${quote(column)} holds only 0 and 1. Add --min-rating 1 if 0 is a dislike, ` +
            "or --min-rating 0 to keep all rows.",
        );
      }
      if (least >= most) return;
      const counted = least < 0 ? "negative ratings are taken as dislikes" : "every rating counts";
      summary.note(
        `the column ${quote(column)} runs from ${least} to ${most}, and ${counted} (see --min-rating)`,
      );
    },
  };
}
