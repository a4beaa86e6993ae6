/** Excel workbooks (`.xlsx`). Sheets are streamed and only their filled cells held, so a stray one costs nothing. */
import { Buffer } from "node:buffer";
import { readFile } from "node:fs/promises";
import { posix } from "node:path";
// @ts-types="@types/yauzl"
import { type Entry, fromBufferPromise } from "yauzl";
import { InputError, messageOf } from "../../base/errors.ts";
import { sum } from "../../base/lists.ts";
import { printable, streamText, type TextOptions } from "../../base/text.ts";
import type { Cells } from "./delimited.ts";
import { hasSignature } from "./parquet.ts";
import { DAY_SECONDS, SPREADSHEET_EPOCH } from "./times.ts";
import { type Attributes, scanXml, type XmlHandler } from "./xml.ts";

export interface Sheet {
  readonly name: string;
  /** The rows that have a value, some at a time. Their empty cells are holes. */
  rows(): AsyncIterable<Cells[]>;
}

export const ZIP_SIGNATURE = "PK\x03\x04";

/** What makes a zip archive a workbook. */
export const WORKBOOK_PART = "xl/workbook.xml";

/** A full sheet of 8 columns takes about 300 MiB. */
const MAX_UNPACKED_BYTES = 2 ** 30;

/** The built-in number formats that show a date or a time. */
const DATE_FORMAT_IDS = /^(1[4-9]|2[0-27-9]|3[0-6]|4[5-7]|5[0-8]|7[1-9]|8[01])$/;

/** What a number format shows as it is: quoted and escaped text, colours and locales. */
const LITERALS = /"[^"]*"|[\\_*].|\[[^\]]*\]|general/gi;

/** Streams one XML file of a workbook. Only strings and styles may be missing. */
type Scan = <T>(part: string | undefined, handler: XmlHandler<T>) => AsyncGenerator<T[]>;

/** What the cells of all sheets refer to. */
interface Lookups {
  readonly strings: readonly string[];
  /** By the number of a style. */
  readonly isDate: readonly boolean[];
  /** The Unix time of day 0. */
  readonly epoch: number;
}

/** The sheets of the file, if it is a workbook. Numbers keep the digits that the file has. */
export async function readWorkbook(path: string, { open }: TextOptions): Promise<Sheet[] | undefined> {
  if (open ? !/\.xls[xm]$/i.test(path) : !await hasSignature(path, ZIP_SIGNATURE)) return undefined;
  const scan = await openParts(
    open ? Buffer.concat(await Array.fromAsync(open())) : await readFile(path),
    path,
  );
  if (scan === undefined) return undefined;
  const [book, links] = [
    await elementsOf(scan, WORKBOOK_PART),
    await elementsOf(scan, "xl/_rels/workbook.xml.rels"),
  ];
  const partOf = (isIt: (link: Attributes) => unknown): string | undefined => {
    const target = links.find(({ attributes }) => isIt(attributes))?.attributes.Target;
    return target && posix.resolve("/xl", target).slice(1);
  };
  const typed = (type: string): string =>
    partOf(({ Type }) => Type?.endsWith(`/${type}`)) ?? `xl/${type}.xml`;
  const startsIn1904 = book.some(({ attributes }) => ["1", "true"].includes(attributes.date1904 ?? ""));
  const lookups = {
    strings: (await Array.fromAsync(scan(typed("sharedStrings"), textReader("si")))).flat(),
    isDate: dateStyles(await elementsOf(scan, typed("styles"))),
    epoch: startsIn1904 ? Date.UTC(1904, 0, 1) / 1000 : SPREADSHEET_EPOCH,
  };
  return book.filter(({ name }) => name === "sheet").map(({ attributes: { name = "", id } }) => ({
    name,
    rows: () => scan(partOf(({ Id }) => Id === id), rowReader(lookups)),
  }));
}

/** Nothing for an archive that is no workbook. */
async function openParts(archive: Buffer, path: string): Promise<Scan | undefined> {
  const refuse = (error: unknown): never => {
    throw new InputError(
      `${path}: the workbook cannot be read (${printable(messageOf(error))}). Save the sheet as CSV.`,
    );
  };
  const zip = await fromBufferPromise(archive).catch(refuse);
  const entries: Entry[] = await Array.fromAsync(zip.eachEntry()).catch(refuse);
  if (!entries.some(({ fileName }) => fileName === WORKBOOK_PART)) return undefined;
  if (sum(entries.map(({ uncompressedSize }) => uncompressedSize)) > MAX_UNPACKED_BYTES) {
    throw new InputError(`${path}: the workbook is over the limit of 1 GiB unpacked. Save the sheet as CSV.`);
  }
  return async function* (part, handler) {
    const entry = entries.find(({ fileName }) => fileName.toLowerCase() === part?.toLowerCase());
    if (entry === undefined && /(strings|styles)\.xml$/i.test(part ?? "")) return;
    try {
      if (entry === undefined) throw new Error(`${part ?? "a sheet"} is missing`);
      const bytes = await zip.openReadStreamPromise(entry);
      yield* scanXml(streamText(entry.fileName, { open: () => bytes, encodingFlag: null }), handler);
    } catch (error) {
      refuse(error);
    }
  };
}

interface Element {
  readonly name: string;
  readonly attributes: Attributes;
}

/** Every element of a small part, in order. */
async function elementsOf(scan: Scan, part: string): Promise<Element[]> {
  const elements: Element[] = [];
  await Array.fromAsync(
    scan(part, { open: (name, attributes) => elements.push({ name, attributes: attributes() }) }),
  );
  return elements;
}

function dateStyles(styles: readonly Element[]): boolean[] {
  const start = Math.max(0, styles.findIndex(({ name }) => name === "cellXfs"));
  const formats = styles.slice(0, start).filter(({ name }) => name === "numFmt");
  const codes = new Map(formats.map(({ attributes }) => [attributes.numFmtId, attributes.formatCode]));
  return styles.slice(start).filter(({ name }) => name === "xf").map(({ attributes: { numFmtId = "0" } }) => {
    const code = codes.get(numFmtId);
    return code === undefined ? DATE_FORMAT_IDS.test(numFmtId) : /[ymdhs]/i.test(code.replace(LITERALS, ""));
  });
}

/** Gives the text of each element called `whole`: its runs joined, without their guides to pronunciation. */
function textReader(whole: string): Required<XmlHandler<string>> {
  let [joined, isGuide] = ["", false];
  return {
    open(name) {
      if (name === whole) joined = "";
      else if (name === "rPh") isGuide = true;
    },
    close(name, text) {
      if (name === "rPh") isGuide = false;
      else if ((name === "t" || name === "v") && !isGuide) joined += text;
      else if (name === whole) {
        return joined.replace(/_x([\dA-F]{4})_/gi, (_, code) => String.fromCharCode(parseInt(code, 16)))
          .trim();
      }
    },
  };
}

/** A row or a cell without an address follows the one before it. */
function rowReader(lookups: Lookups): XmlHandler<Cells> {
  const content = textReader("c");
  let [line, column, cells, cell] = [0, -1, [] as string[], {} as Attributes];
  return {
    open(name, attributes) {
      content.open(name, attributes);
      if (name === "row") [line, column, cells] = [Number(attributes().r ?? line + 1), -1, []];
      else if (name === "c") column = columnOf((cell = attributes()).r) ?? column + 1;
    },
    close(name, text) {
      const written = content.close(name, text);
      const value = written && valueOf(written, cell, lookups);
      if (value) cells[column] = value;
      if (name === "row" && cells.length > 0) return { cells, line };
    },
  };
}

/** 0 for `A7`, and 26 for `AA7`. */
function columnOf(address = ""): number | undefined {
  const letters = /^[A-Z]{1,3}/i.exec(address)?.[0];
  return letters
    ? [...letters].reduce((number, letter) => 26 * number + parseInt(letter, 36) - 9, 0) - 1
    : undefined;
}

function valueOf(
  written: string,
  { t: type = "n", s: style = "0" }: Attributes,
  { strings, isDate, epoch }: Lookups,
): string {
  if (type === "e") return "";
  if (type === "b") return String(written === "1");
  if (type === "n" && isDate[Number(style)]) {
    return new Date(Math.round((epoch + Number(written) * DAY_SECONDS) * 1000)).toJSON() ?? written;
  }
  const value = type === "s" ? strings[Number(written)] : written;
  if (value === undefined) throw new Error(`it has no shared string ${written}`);
  return value;
}
