/** How databases, spreadsheets and data frames write a missing value. */
const MISSING = new Set(["", "NaN", "nan", "NULL", "null", "\\N", "N/A", "n/a", "#N/A", "<NA>", "NaT"]);

/** A cell without its outer spaces; empty if it stands for a missing value. */
export function filled(cell: string | undefined): string {
  const text = cell?.trim() ?? "";
  return MISSING.has(text) ? "" : text;
}

/** One spelling for what looks the same: composed accents and single plain spaces. */
export function tidyName(name: string): string {
  return name.normalize().replace(/\s+/g, " ").trim();
}

/** {@link tidyName} for ids. A number loses its wide digits, and the `.0` that a data frame gives it. */
export function tidyId(id: string): string {
  return /^([\d０-９]+)([.,]0)?$/.exec(id)?.[1].normalize("NFKC") ?? tidyName(id);
}

/** A number with a decimal point or comma, or in groups of thousands. `NaN` if it is none, or unclear as `1,234` is. */
export function parseNumber(text: string): number {
  if (/^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i.test(text)) return Number(text);
  const plain = text.normalize("NFKC");
  if (/^[-+]?\d{1,3}([,. '’])\d{3}(\1\d{3})+$/.test(plain)) return Number(plain.replace(/[,. '’]/g, ""));
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(plain)) return NaN;
  return /^[-+]?\d+([.,]\d+)?(e[-+]?\d+)?$/i.test(plain) ? Number(plain.replace(",", ".")) : NaN;
}
