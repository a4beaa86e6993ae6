import { quote } from "../../base/text.ts";
import { filled, parseNumber } from "./cells.ts";

/** No leading zero and no more digits than a double holds, or it is a code. */
const PLAIN_NUMBER = /^-?(0|[1-9]\d{0,14})([.,]\d+)?(e[-+]\d+)?$/i;

/** Reads cells of columns that we know nothing of as JSON values, and tells where that was in doubt. */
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
