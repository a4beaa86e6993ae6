/** Ids that some program took for numbers. Rounding makes different ids equal, so a rounded id is never used. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { MAX_NAME_LENGTH } from "../candidates.ts";
import { tidyName } from "./cells.ts";

/** Leaves room for what tells two equal titles apart. */
export const MAX_ID_LENGTH = MAX_NAME_LENGTH / 4;

/** Without a point or a sign, as in `12e45`, it is a hexadecimal id. */
const SCIENTIFIC = /^(\d)(?:[.,](\d+)e\+?|e\+)(\d{1,3})$/i;
const WHOLE = /^([\d０-９]+)(?:[.,]0)?$/;

/** A spreadsheet keeps this many digits of a number. */
const SPREADSHEET_DIGITS = 15;

/** Long ids are refused if they all look rounded, and exact ones would do so with less than this chance. */
const MAX_COINCIDENCE = 1e-4;

/** One spelling of an id. A number loses its wide digits, and the `.0` or the exponent that a data frame gives it. */
export function tidyId(id: string): string {
  return WHOLE.exec(id)?.[1].normalize("NFKC") ?? exactDigits(id) ?? tidyName(id);
}

/** Whether `id` is written as a floating-point number that does not hold all its digits. */
export function isRounded(id: string): boolean {
  if (SCIENTIFIC.test(id)) return exactDigits(id) === undefined;
  return id.length > 17 && /^\d+[.,]0$/.test(id) && !Number.isSafeInteger(parseInt(id));
}

/** The digits of a scientific number that has them all, as Java's `1.2345678E7`, or only lacks zeros, as R's `1e+05`. */
function exactDigits(id: string): string | undefined {
  const match = SCIENTIFIC.exec(id);
  if (match === null) return undefined;
  const [, first, fraction = "", exponent] = match;
  const isSpelledOut = fraction.length === Number(exponent);
  const isShortened = fraction.length <= Math.min(2, Number(exponent)) && !/E\+/.test(id);
  const digits = first + fraction.padEnd(Number(exponent), "0");
  return (isSpelledOut || isShortened) && Number.isSafeInteger(Number(digits)) ? digits : undefined;
}

/** Refuses distinct `ids` that were rounded and then written out in full. `what` begins the message. */
export function requireUnrounded(ids: Iterable<string>, what: string): void {
  let [coincidence, example] = [1, ""];
  for (const id of ids) {
    if (id.length <= SPREADSHEET_DIGITS || !/^[1-9]\d{0,39}$/.test(id)) continue;
    const chance = chanceOfLookingRounded(id);
    if (chance === undefined) return;
    coincidence *= chance;
    example ||= id;
  }
  if (coincidence >= MAX_COINCIDENCE) return;
  throw new InputError(
    `${what} have lost their last digits, such as ${quote(example)}: every long one is a rounded number. ` +
      "Export the column as text.",
  );
}

/** The chance that an exact id of this length looks as rounded as `id`. Nothing if `id` does not look rounded. */
function chanceOfLookingRounded(id: string): number | undefined {
  if (/^0+$/.test(id.slice(SPREADSHEET_DIGITS))) return 10 ** (SPREADSHEET_DIGITS - id.length);
  const double = Number(id);
  const isDouble = String(double) === id || BigInt(double) === BigInt(id);
  return isDouble ? Math.min(1, 4 * Number.MAX_SAFE_INTEGER / double) : undefined;
}
