/** Tables that are a grid of cells below a header: delimited text, and the sheets of a workbook. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { prepend } from "../../base/text_bytes.ts";
import { type Column, matchColumns } from "./columns.ts";
import { type Cells, splitRows } from "./delimited.ts";
import { findLayout, HEAD_LINES, type Layout } from "./header.ts";
import type { OpenTable, Row, TableRequest } from "./row.ts";
import type { Sheet } from "./workbook.ts";

/** Text holds these all the time, so those who write them between cells also quote. */
const COMMON_IN_TEXT = [",", ";", " "];

/** A quoted cell has swallowed rows if more than this share of its lines look like rows. */
const MOSTLY = 0.8;

/** A row of a sheet that is wider than this has a stray cell. */
const MAX_PADDING = 1000;

/** `head` is the start of the file, and `text` the rest. */
export function openDelimited(
  head: string,
  text: AsyncIterable<string>,
  { path, columns, separator, quoting, quotingFlag = "--quotes", partition = {}, onGuess }: TableRequest,
): OpenTable {
  const lines = head.split("\n", HEAD_LINES);
  // A column that the folders give may be missing from the header.
  const folderColumns = matchColumns(Object.keys(partition), columns);
  const inFile = columns.map((column, at) => folderColumns[at] < 0 ? column : { names: column.names });
  const layout = findLayout(lines, inFile, path, { separator, quoting });
  const { linesAbove, header: own } = layout;
  const added = Object.keys(partition).filter((name) => !own.includes(name));
  const header = [...own, ...added];
  const indices = matchColumns(header, columns).map((index, at) =>
    folderColumns[at] < 0 ? layout.indices[at] : index
  );

  const toRows = rowMaker(own, added.map((name) => partition[name]));
  const above = lines.slice(0, linesAbove).join("\n").length + Math.sign(linesAbove);
  const body = prepend(head.slice(above), text);
  async function* batches(): AsyncGenerator<Row[]> {
    for await (
      const rows of splitRows(
        body,
        { separator: layout.separator, quoting },
        path,
        linesAbove + 1,
        quotingFlag,
      )
    ) {
      yield rows.flatMap(({ cells, line }) => {
        const place = `${path} line ${line}`;
        if (quoting === undefined) checkStrayQuotes(cells, layout, place, quotingFlag, onGuess);
        return toRows(cells, place);
      });
    }
  }
  return { header, indices, batches: batches() };
}

/** In a file without quoting, two stray quotes make one cell of everything between them, whole rows included. */
function checkStrayQuotes(
  cells: readonly string[],
  { separator, header }: Layout,
  place: string,
  flag: string,
  onGuess: TableRequest["onGuess"],
): void {
  const isMultiline = cells.some((cell) => cell.includes("\n"));
  if (!isMultiline && cells.length >= header.length) return;
  if (!cells.some((cell) => cell.includes(separator))) return;
  const lines = cells.join(separator).split("\n").filter(Boolean);
  const rows = lines.filter((line) =>
    !line.startsWith(separator) && line.split(separator).length === header.length
  );
  const holdsRows = rows.length > MOSTLY * lines.length;
  const isCommon = COMMON_IN_TEXT.includes(separator);
  if (holdsRows && !isCommon) {
    throw new InputError(
      `${place}: a cell opens a quote that seems to enclose other cells. ` +
        `Add ${flag} none if quotes are text, or ${flag} double if it is one cell.`,
    );
  }
  if (isMultiline && (holdsRows || !isCommon)) {
    onGuess?.(`quoted cells that seem to hold whole rows (if they do, add ${flag} none)`, place);
  }
}

/** The first sheet that has the columns, and every later one with the same header: long logs go on over several. */
export async function openSheets(
  sheets: readonly Sheet[],
  { path, columns, onGuess }: TableRequest,
): Promise<OpenTable> {
  const found: { sheet: Sheet; place: string; layout: Layout | InputError }[] = [];
  for (const sheet of sheets) {
    const [place, lines] = [`${path} sheet ${quote(sheet.name)}`, await headOf(sheet)];
    if (lines) found.push({ sheet, place, layout: layoutOf(lines, columns, place) });
  }
  const first = found.map(({ layout }) => layout).find((layout): layout is Layout => "header" in layout);
  if (first === undefined) {
    throw found[0]?.layout ?? new InputError(`${path}: the workbook is empty. Export it again.`);
  }
  const [header, toRows] = [first.header.join("\t"), rowMaker(first.header, [])];
  const width = first.header.findLastIndex(Boolean) + 1;
  // What stands apart from the table is a note. What adjoins it may be a row's own cell, pushed aside.
  const withoutNotes = (cells: string[]): string[] =>
    cells[width] === undefined ? cells.slice(0, width) : cells;
  async function* batches(): AsyncGenerator<Row[]> {
    for (const { sheet, place, layout } of found) {
      if (!("header" in layout) || layout.header.join("\t") !== header) {
        onGuess?.("sheets that are left out, since they have other columns", place);
        continue;
      }
      for await (const rows of sheet.rows()) {
        yield rows.flatMap(({ cells, line }) =>
          line > layout.linesAbove ? toRows(withoutNotes(cells), `${place} row ${line}`) : []
        );
      }
    }
  }
  return { ...first, batches: batches() };
}

/** A sheet's first rows as equally wide lines with tabs, or nothing if it is empty. */
async function headOf(sheet: Sheet): Promise<string[] | undefined> {
  const rows: Cells[] = [];
  for await (const some of sheet.rows()) {
    for (const row of some) rows.push(row);
    if (rows.length >= HEAD_LINES) break;
  }
  if (rows.length === 0) return undefined;
  const width = Math.max(
    0,
    ...rows.map(({ cells }) => cells.length).filter((length) => length <= MAX_PADDING),
  );
  const lines = new Array<string>(HEAD_LINES).fill("");
  for (const { cells, line } of rows.filter(({ line }) => line <= HEAD_LINES)) {
    const padding = "\t".repeat(Math.max(0, width - cells.length));
    lines[line - 1] = cells.map((cell) => cell.replace(/\s+/g, " ")).join("\t") + padding;
  }
  return lines;
}

function layoutOf(lines: string[], columns: readonly Column[], place: string): Layout | InputError {
  try {
    return findLayout(lines, columns, place, { separator: "\t", quoting: "none" });
  } catch (error) {
    if (error instanceof InputError) return error;
    throw error;
  }
}

/** Makes a row of `cells` with `constants` after the header's columns, or none if the cells are blank. */
function rowMaker(
  header: readonly string[],
  constants: readonly string[],
): (cells: readonly string[], place: string) => Row[] {
  const width = header.findLastIndex(Boolean) + 1;
  const isFilled = (cell: string): boolean => cell.trim() !== "";
  return (own, place) => {
    if (!own.some(isFilled)) return [];
    const overflows = own.length > width && own.slice(width).some(isFilled);
    const cells = constants.length === 0 || overflows
      ? own
      : [...header.map((_, at) => own[at]), ...constants];
    return [{ cells, place, overflows }];
  };
}
