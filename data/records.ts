import { InputError } from "../base/errors.ts";
import { MAX_RECORD_LENGTH, quote, streamText, type TextOptions } from "../base/text.ts";
import { parseJson } from "./json/lenient.ts";
import { isObject, unwrap } from "./json/wrappers.ts";

export { isObject };

export interface JsonRecord {
  readonly value: unknown;
  /** Such as `train.jsonl line 41`, to begin a message with. */
  readonly place: string;
}

export const MAX_DEPTH = 64;

/** The objects of a JSON Lines file or of a JSON list, whatever the file is called, as a stream. */
export async function* readRecords(path: string, options: TextOptions = {}): AsyncGenerator<JsonRecord> {
  for await (const records of splitRecords(streamText(path, options), path)) yield* records;
}

/** The records in a stream of text, some at a time: awaiting millions one by one is slow. */
export async function* splitRecords(text: AsyncIterable<string>, path: string): AsyncGenerator<JsonRecord[]> {
  const splitter = new Splitter(path);
  for await (const chunk of text) yield splitter.push(chunk);
  yield splitter.finish();
}

/** Whether a file that begins with `head` is JSON rather than a table. */
export function looksLikeJson(head: string): boolean {
  return /^\s*(\{|\[\s*[{\]])/.test(head.replace(/^(#|\/\/|```).*/gm, ""));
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

const codesOf = (characters: string): number[] => [...characters].map((one) => one.charCodeAt(0));
const [NEWLINE, QUOTE, APOSTROPHE, BACKSLASH, COMMA] = codesOf("\n\"'\\,");
const [OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST] = codesOf("{}[]");
const BEFORE_VALUE = codesOf(",:[(");

/** Finds where each outermost object ends, and leaves the rest of the grammar to {@link parseJson}. */
class Splitter {
  #line = 1;
  #inList = false;
  #inComment = false;
  #count = 0;
  /** The first record, held back while it may be a wrapper around `inner`. It is one if no other follows. */
  #first?: { record: JsonRecord; inner: unknown[] };
  /** The open record: its text from earlier chunks, its first line, and where within it we are. */
  #text = "";
  #firstLine = 1;
  #depth = 0;
  /** The quote that opened the string we are in, or 0. */
  #quote = 0;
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

  finish(): JsonRecord[] {
    if (this.#depth === 0 && !this.#inList) {
      return this.#first?.inner.map((value, index) => ({
        value,
        place: `${this.path} record ${index + 1}`,
      })) ?? [];
    }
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

  /** The index after the open record's end, or the chunk's length. A malformed record ends at its first fault. */
  #scan(chunk: string, from: number): number {
    for (let at = from; at < chunk.length; at++) {
      const code = chunk.charCodeAt(at);
      if (this.#quote !== 0) {
        if (code === NEWLINE) return this.#breakOff(at);
        if (!this.#escaped && code === this.#quote) this.#quote = 0;
        this.#escaped = !this.#escaped && code === BACKSLASH;
        continue;
      }
      if (code === QUOTE || code === APOSTROPHE) this.#quote = code;
      else if (code === NEWLINE) this.#line++;
      else if (code === OPEN_OBJECT || code === OPEN_LIST) {
        if (!BEFORE_VALUE.includes(this.#previous)) return this.#breakOff(at);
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
    const record = { value: parseJson(this.#text, this.#place), place: this.#place };
    const mayWrap = this.#count === 1 && !this.#inList && isObject(record.value);
    const inner = mayWrap ? unwrap(record.value as Record<string, unknown>, this.#text) : undefined;
    this.#text = "";
    if (this.#first) records.push(this.#first.record);
    this.#first = inner && { record, inner };
    if (inner === undefined) records.push(record);
  }
}
