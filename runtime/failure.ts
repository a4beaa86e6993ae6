/** Errors as they travel between threads and processes. */
import { inspect } from "node:util";
import { InputError } from "../base/errors.ts";
import { RemoteError, TooLargeError } from "./errors.ts";
import { dataProperty, decodeValue, encodeValue } from "./values.ts";

/** A chain of causes may be cyclic. */
const MAX_CAUSES = 8;

const OWN_KEYS = ["name", "message", "stack", "remoteName"];

export interface Failure {
  name: string;
  message: string;
  stack: string;
  /** The encoded `Details`, if the error has a cause or fields. */
  details?: Uint8Array;
}

/** How a call ended: with an encoded result, or with a failure. */
export interface CallResult {
  result?: Uint8Array;
  failure?: Failure;
}

/** A structured clone of an error would lose its name and fields, so errors within one travel as failures too. */
type Detail = { failure: Failure } | { list: Detail[] } | { value: Uint8Array };
type Details = [key: string, detail: Detail][];

export function toFailure(thrown: unknown, depth = 0): Failure {
  const error = thrown instanceof Error
    ? thrown
    : new Error(String(thrown), typeof thrown === "object" ? { cause: thrown } : {});
  const { name, message, stack = "" } = error;
  const details: Details = Object.getOwnPropertyNames(error).filter((key) => !OWN_KEYS.includes(key))
    .map((key) => [key, toDetail(Reflect.get(error, key), depth + 1)]);
  return { name, message, stack, ...(details.length > 0 && { details: encodeValue(details, "The error") }) };
}

/** An `InputError` or a `TooLargeError` keeps its class. Any other becomes a `RemoteError`. */
export function fromFailure({ name, message, stack, details }: Failure): Error {
  const error = name === "InputError"
    ? new InputError(message)
    : name === "TooLargeError"
    ? new TooLargeError(message)
    : new RemoteError(message, name);
  error.stack = stack;
  for (const [key, detail] of details?.length ? decodeValue(details) as Details : []) {
    Object.defineProperty(error, key, dataProperty(fromDetail(detail)));
  }
  return error;
}

/** What cannot be sent arrives as text. */
function toDetail(value: unknown, depth: number): Detail {
  if (depth > MAX_CAUSES) return { value: encodeValue(inspect(value, { depth: 0 }), "A field") };
  if (value instanceof Error) return { failure: toFailure(value, depth) };
  if (Array.isArray(value) && value.some((one) => one instanceof Error)) {
    return { list: value.map((one) => toDetail(one, depth + 1)) };
  }
  try {
    return { value: encodeValue(value, "A field") };
  } catch {
    return toDetail(value, Infinity);
  }
}

function fromDetail(detail: Detail): unknown {
  if ("failure" in detail) return fromFailure(detail.failure);
  return "list" in detail ? detail.list.map(fromDetail) : decodeValue(detail.value);
}
