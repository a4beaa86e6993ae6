import { quote } from "../../base/text.ts";

/** How databases, spreadsheets, data frames and web analytics write a missing value. */
const MISSING = new Set([
  ...["", "NaN", "nan", "NAN", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN", "NaT", "None"],
  ...["NA", "<NA>", "N/A", "n/a", "N.A.", "n.a.", "NULL", "null", "(null)", "<null>", "[NULL]", "\\N"],
  ...["#N/A", "#N/A N/A", "#NA", "#NV", "#NULL!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#DIV/0!"],
  ...["(not set)", "(not provided)", "(none)", "(blank)", "(empty)", "(unknown)"],
]);

/** These can be a title or a passage, but no id, time or number. */
const NO_VALUE = new Set([
  ...["none", "NONE", "Null", "nil", "na", "undefined", "missing", "unknown", "UNKNOWN", "not set"],
  ...["(other)", "-", "--", "–", "—", "?", ".", "0000-00-00", "0000-00-00 00:00:00"],
]);

/** A cell without its outer spaces; empty if it stands for a missing value. */
export function filled(cell: string | undefined): string {
  const text = cell?.trim() ?? "";
  return MISSING.has(text) ? "" : text;
}

/** {@link filled} for an id, a time or a number. */
export function filledValue(cell: string | undefined): string {
  const text = filled(cell);
  return NO_VALUE.has(text) ? "" : text;
}

/** One spelling for what looks the same: composed accents and single plain spaces. */
export function tidyName(name: string): string {
  return name.normalize().replace(/\s+/g, " ").trim();
}

/** A number with a decimal point or comma, or in groups of thousands. `NaN` if it is none, or unclear as `1,234` is. */
export function parseNumber(text: string): number {
  if (/^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i.test(text)) return Number(text);
  const plain = text.normalize("NFKC");
  if (/^[-+]?\d{1,3}([,. '’])\d{3}(\1\d{3})+$/.test(plain)) return Number(plain.replace(/[,. '’]/g, ""));
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(plain)) return NaN;
  return /^[-+]?\d+([.,]\d+)?(e[-+]?\d+)?$/i.test(plain) ? Number(plain.replace(",", ".")) : NaN;
}

/** A cell with a leading zero, or with more digits than a double holds, is a code and stays text. */
const PLAIN_NUMBER = /^-?(0|[1-9]\d{0,14})([.,]\d+)?(e[-+]\d+)?$/i;

/** Reads the cells of unknown columns as numbers or text, and warns of columns where that is doubtful. */
export class ValueReader {
  /** By column, the first cell of each kind. */
  readonly #seen = new Map<string, Partial<Record<"number" | "text" | "comma" | "thousands", string>>>();

  /** `undefined` for a cell that is empty. */
  read(cell: unknown, column: string): unknown {
    if (typeof cell !== "string") return cell ?? undefined;
    const text = filled(cell).normalize();
    if (text === "") return undefined;
    const seen = this.#seen.get(column) ?? {};
    this.#seen.set(column, seen);
    const number = PLAIN_NUMBER.test(text) ? parseNumber(text) : NaN;
    if (!Number.isFinite(number)) {
      seen.text ??= text;
      return text;
    }
    seen.number ??= text;
    if (text.includes(",")) seen.comma ??= text;
    if (/^-?[1-9]\d{0,2}\.\d{3}$/.test(text)) seen.thousands ??= text;
    return number;
  }

  warnings(column: string): string[] {
    const { number, text, comma, thousands } = this.#seen.get(column) ?? {};
    const mixed = number && text && `has both numbers, such as ${number}, and text, such as ${quote(text)}`;
    const grouped = comma && thousands &&
      `has decimal commas, but ${thousands} is read as ${+thousands}. Save it without thousands separators`;
    return [mixed, grouped].filter(Boolean).map((warning) => `the column ${quote(column)} ${warning}`);
  }
}
