/** One line of a TREC run: `QUERY Q0 ITEM RANK SCORE TAG`. */
export interface RunRow {
  readonly query: string;
  readonly name: string;
  readonly rank: number;
  readonly score: number;
}

export function isBlankOrComment(line: string): boolean {
  return /^\s*(#\s|$)/.test(line);
}

/** The row in `line`, if it is one. */
export function parseRunRow(line: string): RunRow | undefined {
  const tabbed = line.trim().split("\t").map((field) => field.trim());
  const fields = tabbed.length === 6 ? tabbed : line.trim().split(/\s+/);
  const [rank, score] = fields.slice(3, 5).map(parseNumber);
  if (fields.length !== 6 || Number.isNaN(rank + score)) return undefined;
  return { query: fields[0], name: fields[2], rank, score };
}

/** By falling score, as `trec_eval` reads a run, and among equal scores by rank. */
export function inRunOrder(a: RunRow, b: RunRow): number {
  return b.score - a.score || a.rank - b.rank;
}

/** Takes a decimal comma, and the "-inf" that rankers give to masked items. */
function parseNumber(field: string): number {
  return field === "" ? NaN : Number(field.replace(",", ".").replace(/^(-?)inf$/i, "$1Infinity"));
}
