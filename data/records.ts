import { InputError, messageOf } from "../base/errors.ts";
import { MAX_RECORD_LENGTH, printable, quote, streamText, type TextOptions } from "../base/text.ts";

export interface JsonRecord {
  readonly value: unknown;
  /** Such as `train.jsonl line 41`, to begin a message with. */
  readonly place: string;
}

export const MAX_DEPTH = 64;

/** Keys under which exports wrap their list of records. */
const WRAPPERS = ["data", "examples", "predictions", "records", "rows", "items", "results", "interactions"];

/** The objects of a JSON Lines file or of a JSON list, whatever the file is called, as a stream. */
export async function* readRecords(path: string, options: TextOptions = {}): AsyncGenerator<JsonRecord> {
  for await (const records of splitRecords(streamText(path, options), path)) yield* records;
}

/** The records in a stream of text, some at a time: awaiting millions one by one is slow. */
export async function* splitRecords(text: AsyncIterable<string>, path: string): AsyncGenerator<JsonRecord[]> {
  const splitter = new Splitter(path);
  for await (const chunk of text) yield splitter.push(chunk);
  splitter.finish();
}

/** The one object in `text`, read as it would be in a file. */
export function parseRecord(text: string, place: string): unknown {
  const splitter = new Splitter(place);
  const records = /^\s*\{/.test(text) ? splitter.push(text) : [];
  splitter.finish();
  if (records.length === 1) return records[0].value;
  throw new InputError(`${place}: expected one JSON object in { }.`);
}

/** Whether a file that begins with `head` is JSON rather than a table. */
export function looksLikeJson(head: string): boolean {
  return /^\s*(\{|\[\s*[{\]])/.test(head.replace(/^(#|\/\/|```).*/gm, ""));
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** An object's fields by their lower-case names, without those that are null. */
export function fieldsOf(value: unknown, place: string): Map<string, unknown> {
  if (!isObject(value)) {
    throw new InputError(`${place}: expected an object in { }, but found ${describe(value)}.`);
  }
  const fields = new Map<string, unknown>();
  for (const [key, field] of Object.entries(value)) {
    const name = key.trim().toLowerCase();
    if (field !== null && (name === key || !fields.has(name))) fields.set(name, field);
  }
  return fields;
}

/** A JSON value within a message. */
export function describe(value: unknown): string {
  if (typeof value === "string") return quote(value);
  if (value === undefined) return "nothing";
  return Array.isArray(value) ? "a list" : isObject(value) ? "an object" : String(value);
}

const [NEWLINE, QUOTE, BACKSLASH, COMMA, COLON, OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST] = [
  ...'\n"\\,:{}[]',
].map((character) => character.charCodeAt(0));

/** Finds where each outermost object ends, and leaves the rest of the grammar to `JSON.parse`. */
class Splitter {
  #line = 1;
  #inList = false;
  #inComment = false;
  #count = 0;
  /** The open record: its text from earlier chunks, its first line, and where within it we are. */
  #text = "";
  #firstLine = 1;
  #depth = 0;
  #inString = false;
  #escaped = false;
  #previous = 0;

  constructor(private readonly path: string) {}

  push(chunk: string): JsonRecord[] {
    const records: JsonRecord[] = [];
    for (let at = 0; at < chunk.length;) {
      if (this.#depth === 0 && !this.#opensRecord(chunk, at)) {
        at++;
        continue;
      }
      const end = this.#scan(chunk, at);
      this.#text += chunk.slice(at, end);
      at = end;
      if (this.#text.length > MAX_RECORD_LENGTH) {
        throw new InputError(
          `${this.#place}: the record is over the limit of 64 MiB. Write one object a line.`,
        );
      }
      if (this.#depth === 0) this.#close(records);
    }
    return records;
  }

  finish(): void {
    if (this.#depth === 0 && !this.#inList) return;
    const place = this.#depth > 0 ? this.#place : `${this.path} line ${this.#line}`;
    throw new InputError(`${place}: the text ends before the JSON is closed. Was it cut short?`);
  }

  get #place(): string {
    return `${this.path} line ${this.#firstLine}${this.#inList ? `, record ${this.#count}` : ""}`;
  }

  /** Takes one character between records, where comments and code fences may stand. */
  #opensRecord(chunk: string, at: number): boolean {
    const code = chunk.charCodeAt(at);
    this.#inComment = code !== NEWLINE && (this.#inComment || "#/`".includes(chunk[at]));
    if (this.#inComment) return false;
    if (code === OPEN_OBJECT) {
      this.#firstLine = this.#line;
      this.#previous = COMMA;
      this.#count++;
      return true;
    }
    if (code === NEWLINE) this.#line++;
    else if (code === (this.#inList ? CLOSE_LIST : OPEN_LIST)) this.#inList = !this.#inList;
    else if (code !== COMMA && chunk[at].trim() !== "") {
      const found = quote(chunk.slice(at, at + 40).split("\n")[0]);
      throw new InputError(
        `${this.path} line ${this.#line}: expected a JSON object, but found ${found}. ` +
          "Write one object a line, or one list of objects.",
      );
    }
    return false;
  }

  /** The index after the open record's end, or the chunk's length. A broken record ends where that shows. */
  #scan(chunk: string, from: number): number {
    for (let at = from; at < chunk.length; at++) {
      const code = chunk.charCodeAt(at);
      if (this.#inString) {
        if (code === NEWLINE) return this.#breakOff(at);
        this.#inString = this.#escaped || code !== QUOTE;
        this.#escaped = !this.#escaped && code === BACKSLASH;
        continue;
      }
      if (code === QUOTE) this.#inString = true;
      else if (code === NEWLINE) this.#line++;
      else if (code === OPEN_OBJECT || code === OPEN_LIST) {
        const previous = this.#previous;
        if (previous !== COMMA && previous !== COLON && previous !== OPEN_LIST) return this.#breakOff(at);
        if (++this.#depth > MAX_DEPTH) {
          throw new InputError(`${this.#place}: the JSON is nested more than ${MAX_DEPTH} deep. Flatten it.`);
        }
      } else if ((code === CLOSE_OBJECT || code === CLOSE_LIST) && --this.#depth === 0) return at + 1;
      if (code > 0x20) this.#previous = code;
    }
    return chunk.length;
  }

  #breakOff(at: number): number {
    this.#depth = 0;
    return at;
  }

  #close(records: JsonRecord[]): void {
    const place = this.#place;
    const value = parseJson(this.#text, place);
    this.#text = "";
    const wrapped = this.#count === 1 && !this.#inList ? unwrap(value) : undefined;
    if (wrapped === undefined) records.push({ value, place });
    else {wrapped.forEach((value, index) =>
        records.push({ value, place: `${this.path} record ${index + 1}` })
      );}
  }
}

/** Python's `NaN` and `Infinity`, and a comma before a closing bracket. Strings match too, to be passed over. */
const LOOSE_JSON = /"[^"\\]*(?:\\.[^"\\]*)*"?|\bNaN\b|-?\bInfinity\b|(?<=[\w"\]}])\s*,(?=\s*[\]}])/g;

function tighten(text: string): string {
  // The pattern needs stack for every escape in a string.
  if (text.length > 2 ** 20) return text;
  return text.replace(LOOSE_JSON, (token) => token[0] === '"' ? token : token.endsWith(",") ? " " : "null");
}

/** Whole numbers too long for a double stay text, or two ids would become one. */
function parseJson(text: string, place: string): unknown {
  try {
    return /\d{16}/.test(text) ? JSON.parse(text, keepDigits) : JSON.parse(text);
  } catch (error) {
    const strict = tighten(text);
    if (strict !== text) return parseJson(strict, place);
    const cause = printable(messageOf(error).replace(/ in JSON| \(line .*\)$/g, ""));
    throw new InputError(
      `${place}: this is not valid JSON (${cause}). Check its quotes, commas and brackets.`,
    );
  }
}

function keepDigits(_key: string, value: unknown, context?: { source?: string }): unknown {
  const isTooLong = typeof value === "number" && !Number.isSafeInteger(value);
  return isTooLong && /^-?\d+$/.test(context?.source ?? "") ? context?.source : value;
}

function unwrap(value: unknown): unknown[] | undefined {
  if (!isObject(value) || "id" in value) return undefined;
  const lists = Object.entries(value).filter(([, field]) => Array.isArray(field));
  if (lists.length !== 1 || !WRAPPERS.includes(lists[0][0].toLowerCase())) return undefined;
  const list = lists[0][1] as unknown[];
  return list.every(isObject) ? list : undefined;
}
