/** Tables that are a grid of cells below a header: delimited text, and the sheets of a workbook. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { prepend } from "../../base/text_bytes.ts";
import { type Column, matchColumns } from "./columns.ts";
import { splitRows } from "./delimited.ts";
import { findLayout, HEAD_LINES, type Layout } from "./header.ts";
import type { OpenTable, Row, TableRequest } from "./row.ts";
import type { Sheet } from "./workbook.ts";

/** Text holds these all the time, so those who write them between cells also quote. */
const COMMON_IN_TEXT = [",", ";", " "];

/** A quoted cell has swallowed rows if more than this share of its lines look like rows. */
const MOSTLY = 0.8;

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
export function openSheets(
  sheets: readonly Sheet[],
  { path, columns, onGuess }: TableRequest,
): OpenTable {
  const found = sheets.filter(({ rows }) => rows.length > 0).map(({ name, rows }) => {
    const place = `${path} sheet ${quote(name)}`;
    return { place, rows, layout: layoutOf(rows, columns, place) };
  });
  const first = found.map(({ layout }) => layout).find((layout): layout is Layout => "header" in layout);
  if (first === undefined) {
    throw found[0]?.layout ?? new InputError(`${path}: the workbook is empty. Export it again.`);
  }
  const toRows = rowMaker(first.header, []);
  const batches = found.map(({ place, rows, layout }) => {
    if ("header" in layout && layout.header.join("\t") === first.header.join("\t")) {
      return rows.flatMap((cells, at) =>
        at < layout.linesAbove ? [] : toRows(cells, `${place} row ${at + 1}`)
      );
    }
    onGuess?.("sheets that are left out, since they have other columns", place);
    return [];
  });
  return { ...first, batches: ReadableStream.from(batches) };
}

function layoutOf(rows: Sheet["rows"], columns: readonly Column[], place: string): Layout | InputError {
  const lines = rows.slice(0, HEAD_LINES).map((row) =>
    row.map((cell) => cell.replace(/\s+/g, " ")).join("\t")
  );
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
