/** Excel workbooks (`.xlsx`), which are read whole. */
import { Buffer } from "node:buffer";
import { readFile } from "node:fs/promises";
import { unzipSync } from "fflate";
import { InputError, messageOf } from "../../base/errors.ts";
import { sum } from "../../base/lists.ts";
import { printable, type TextOptions } from "../../base/text.ts";
import { hasSignature } from "./parquet.ts";

export interface Sheet {
  readonly name: string;
  readonly rows: readonly (readonly string[])[];
}

export const ZIP_SIGNATURE = "PK\x03\x04";

/** What makes a zip archive a workbook. */
export const WORKBOOK_PART = "xl/workbook.xml";

/** A full sheet of 8 columns takes about 300 MiB. */
const MAX_UNPACKED_BYTES = 2 ** 30;

/** The sheets of the file, if it is a workbook. Numbers keep the digits that the file has. */
export async function readWorkbook(path: string, { open }: TextOptions): Promise<Sheet[] | undefined> {
  if (open ? !/\.xls[xm]$/i.test(path) : !await hasSignature(path, ZIP_SIGNATURE)) return undefined;
  const bytes = open ? Buffer.concat(await Array.fromAsync(open())) : await readFile(path);
  try {
    const sizes = unpackedSizes(bytes);
    if (!sizes.has(WORKBOOK_PART)) return undefined;
    if (sum(sizes.values()) > MAX_UNPACKED_BYTES) {
      throw new InputError(
        `${path}: the workbook is over the limit of 1 GiB unpacked. Save the sheet as CSV.`,
      );
    }
    const { default: readXlsx } = await import("read-excel-file/universal");
    const sheets = await readXlsx(new Uint8Array(bytes).buffer, { parseNumber: (digits) => digits });
    return sheets.map(({ sheet, data }) => ({ name: sheet, rows: data.map((row) => row.map(toCell)) }));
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

function toCell(value: unknown): string {
  return value instanceof Date ? value.toJSON() ?? "" : String(value ?? "");
}
