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
