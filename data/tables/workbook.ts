/** Excel workbooks (`.xlsx`), which are read whole. */
import { Buffer } from "node:buffer";
import { readFile } from "node:fs/promises";
import { unzipSync } from "fflate";
import { InputError, messageOf } from "../../base/errors.ts";
import { sum } from "../../base/lists.ts";
import { printable, type TextOptions } from "../../base/text.ts";
import { formatCount } from "../summary.ts";
import { listNames } from "./columns.ts";
import { hasSignature } from "./parquet.ts";

export interface Sheet {
  readonly name: string;
  readonly rows: readonly (readonly string[])[];
}

export const ZIP_SIGNATURE = "PK\x03\x04";

/** What makes a zip archive a workbook. */
export const WORKBOOK_PART = "xl/workbook.xml";

/** A sheet becomes one string, and none is longer than 512 MiB. A full sheet of 8 columns takes about 300. */
const MAX_UNPACKED_MIB = 500;

/** A sheet is held as the rectangle from A1 to its last row and column, however empty that is. */
const MAX_CELLS = 20_000_000;
const MAX_ROWS = 2 ** 20;

/** A row's number, or the column and row of a cell that has content. */
const ADDRESS =
  /<(?:\w+:)?(?:row\s[^<>]*?\br=["'](\d+)|c\s[^<>]*?\br=["']([A-Z]+)(\d+)[^<>]*(?<!\/)>\s*<(?!\/))/g;

/** The sheets of the file, if it is a workbook. Numbers keep the digits that the file has. */
export async function readWorkbook(path: string, { open }: TextOptions): Promise<Sheet[] | undefined> {
  if (open ? !/\.xls[xm]$/i.test(path) : !await hasSignature(path, ZIP_SIGNATURE)) return undefined;
  const bytes = open ? Buffer.concat(await Array.fromAsync(open())) : await readFile(path);
  try {
    const sizes = unpackedSizes(bytes);
    if (!sizes.has(WORKBOOK_PART)) return undefined;
    if (sum(sizes.values()) > MAX_UNPACKED_MIB * 2 ** 20) {
      throw new InputError(
        `${path}: the workbook is over the limit of ${MAX_UNPACKED_MIB} MiB unpacked. Save the sheet as CSV.`,
      );
    }
    requireFewCells(bytes, path);
    const { default: readXlsx } = await import("read-excel-file/universal");
    const sheets = await readXlsx(new Uint8Array(bytes).buffer, { parseNumber: (digits) => digits });
    return sheets.map(({ sheet, data }) => ({ name: sheet, rows: data.map(toCells) }));
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(
      `${path}: the workbook cannot be read (${printable(messageOf(error))}). Save the sheet as CSV.`,
    );
  }
}

function unpackedSizes(archive: Uint8Array): Map<string, number> {
  const sizes = new Map<string, number>();
  unzipSync(archive, { filter: ({ name, originalSize }) => !sizes.set(name, originalSize) });
  return sizes;
}

function requireFewCells(archive: Uint8Array, path: string): void {
  let cells = 0;
  for (const part of Object.values(unzipSync(archive, { filter: ({ name }) => name.endsWith(".xml") }))) {
    let [right, bottom] = [{ address: "", column: 0 }, { address: "", row: 0 }];
    const xml = Buffer.from(part.buffer, part.byteOffset, part.length).toString("latin1");
    for (const [, rowNumber, letters, row] of xml.matchAll(ADDRESS)) {
      if (Number(rowNumber) > MAX_ROWS) throw new Error(`it has a row ${rowNumber}`);
      if (letters === undefined) continue;
      const column = [...letters].reduce((number, letter) => 26 * number + parseInt(letter, 36) - 9, 0);
      if (column > right.column) right = { address: letters + row, column };
      if (Number(row) > bottom.row) bottom = { address: letters + row, row: Number(row) };
    }
    if ((cells += right.column * bottom.row) <= MAX_CELLS) continue;
    throw new InputError(
      `${path}: a sheet reaches to ${
        listNames([...new Set([right.address, bottom.address])])
      }, which puts the workbook ` +
        `over the limit of ${
          formatCount(MAX_CELLS)
        } cells, empty ones included. Clear any stray cell, or save the sheet as CSV.`,
    );
  }
}

function toCells(row: readonly unknown[]): string[] {
  return row.slice(0, row.findLastIndex((value) => value !== null) + 1)
    .map((value) => value instanceof Date ? value.toJSON() ?? "" : String(value ?? ""));
}
