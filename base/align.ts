/** Rows of cells as aligned lines. Columns from `firstNumeric` on are set flush right. */
export function alignColumns(rows: readonly (readonly string[])[], firstNumeric: number = Infinity): string {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell: string, column: number): string =>
    column < firstNumeric ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return rows.map((row) => row.map(pad).join("  ").trimEnd()).join("\n");
}
