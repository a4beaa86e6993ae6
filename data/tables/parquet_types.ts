/** Parquet's values as JSON's. The library's own conversions round decimals and times, and take all bytes for text. */
import { Buffer, isUtf8 } from "node:buffer";
import type { ParquetParsers, SchemaElement, SchemaTree } from "hyparquet";
import { mapValues } from "../../base/lists.ts";
import { isObject } from "../records.ts";
import { type Field, MAX_PATH_LENGTH } from "./nested.ts";

export type Convert = (value: unknown) => unknown;

const NANOSECONDS = { MILLIS: 1_000_000n, MICROS: 1000n, NANOS: 1n };
const SECOND = 1_000_000_000n;

/** Above this, a 32-bit float cannot hold every whole number. */
const MAX_EXACT_FLOAT = 2 ** 24;

export const PARSERS = {
  timestampFromMilliseconds: (count: bigint): string => isoTime(count * NANOSECONDS.MILLIS),
  timestampFromMicroseconds: (count: bigint): string => isoTime(count * NANOSECONDS.MICROS),
  timestampFromNanoseconds: isoTime,
  dateFromDays: (days: number): string => isoTime(BigInt(days) * 86_400n * SECOND),
} satisfies Partial<ParquetParsers>;

/** With every digit of the fraction. Empty past the range of a date. */
function isoTime(nanoseconds: bigint): string {
  const fraction = (nanoseconds % SECOND + SECOND) % SECOND;
  const whole = new Date(Number((nanoseconds - fraction) / SECOND) * 1000).toJSON();
  return whole ? `${whole.slice(0, -4)}${String(fraction).padStart(9, "0").replace(/(000){1,2}$/, "")}Z` : "";
}

/** The schema under which the library leaves decimals as they are stored. */
export function withRawDecimals(schema: readonly SchemaElement[]): SchemaElement[] {
  return schema.map((element) =>
    isDecimal(element) ? { ...element, converted_type: undefined, logical_type: undefined } : element
  );
}

function isDecimal({ converted_type, logical_type }: SchemaElement): boolean {
  return converted_type === "DECIMAL" || logical_type?.type === "DECIMAL";
}

/** The node of a list's entries, or `node` itself. */
function entryOf(node: SchemaTree): SchemaTree {
  if (node.element.converted_type !== "LIST" && node.element.logical_type?.type !== "LIST") return node;
  const [repeated] = node.children;
  return entryOf(repeated.children.length === 1 ? repeated.children[0] : repeated);
}

export function fieldsOfSchema(node: SchemaTree, path: readonly string[] = []): Field[] {
  const entry = entryOf(node);
  if (entry.children.length > 0 && path.length < MAX_PATH_LENGTH) {
    return entry.children.flatMap((child) => fieldsOfSchema(child, [...path, child.element.name]));
  }
  return [{ path, isList: entry !== node || node.element.repetition_type === "REPEATED" }];
}

export function converterOf(node: SchemaTree): Convert {
  const { element, children } = entryOf(node);
  const inner = new Map(children.map((child) => [child.element.name, converterOf(child)]));
  const one = children.length === 0
    ? leafConverter(element)
    : (value: unknown): unknown =>
      isObject(value) ? mapValues(value, (field, key) => (inner.get(key) ?? plain)(field)) : value;
  const convert: Convert = (value) =>
    value === null || value === undefined ? value : Array.isArray(value) ? value.map(convert) : one(value);
  return convert;
}

function leafConverter(element: SchemaElement): Convert {
  const { type, converted_type, logical_type } = element;
  if (isDecimal(element)) {
    const scale = logical_type?.type === "DECIMAL" ? logical_type.scale : element.scale ?? 0;
    return (value) => decimal(value instanceof Uint8Array ? signed(value) : BigInt(value as number), scale);
  }
  const unit = logical_type?.type === "TIME"
    ? logical_type.unit
    : /^TIME_(.*)/.exec(converted_type ?? "")?.[1];
  if (unit !== undefined) {
    return (count) => isoTime(BigInt(count as number) * NANOSECONDS[unit as "MILLIS"]).slice(11, -1);
  }
  if (type !== "FLOAT") return plain;
  // An exponent shows that digits are missing.
  return (value) => Math.abs(value as number) > MAX_EXACT_FLOAT ? (value as number).toExponential(6) : value;
}

function plain(value: unknown): unknown {
  if (typeof value === "bigint") return String(value);
  if (!(value instanceof Uint8Array)) return value;
  const bytes = Buffer.from(value.buffer, value.byteOffset, value.length);
  const isText = isUtf8(bytes) && !/[^\P{Cc}\s]/u.test(bytes.toString());
  return bytes.toString(isText ? "utf8" : "hex");
}

function signed(bigEndian: Uint8Array): bigint {
  return BigInt.asIntN(8 * bigEndian.length, bigEndian.reduce((sum, byte) => sum * 256n + BigInt(byte), 0n));
}

/** A number, or text if a double would lose digits. */
function decimal(unscaled: bigint, scale: number): number | string {
  const digits = String(unscaled < 0 ? -unscaled : unscaled).padStart(scale + 1, "0");
  const point = digits.length - scale;
  const padded = `${unscaled < 0 ? "-" : ""}${digits.slice(0, point)}.${digits.slice(point)}`;
  const text = padded.replace(/\.?0*$/, "");
  return text.replace(/^[-0.]*|\./g, "").length <= 15 ? Number(text) : text;
}
