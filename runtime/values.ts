import { deserialize, serialize } from "node:v8";
import { InputError, messageOf } from "../base/errors.ts";
import { RemoteError, TooLargeError } from "./errors.ts";

const MAX_VALUE_BYTES = 2 ** 30;

/** An error on its way to another thread or process. */
export interface Failure {
  name: string;
  message: string;
  stack: string;
}

/** How a call ended: with an encoded result, or with a failure. */
export interface Outcome {
  result?: Uint8Array;
  failure?: Failure;
}

/** The structured clone of `value` as bytes. `what` names it in errors. */
export function encodeValue(value: unknown, what: string): Uint8Array {
  let bytes: Uint8Array;
  try {
    bytes = serialize(value);
  } catch (error) {
    throw new TypeError(`${what} cannot be sent to another process: ${messageOf(error)}`);
  }
  if (bytes.length <= MAX_VALUE_BYTES) return bytes;
  throw new TooLargeError(`${what}: ${bytes.length} bytes are above the limit of ${MAX_VALUE_BYTES}.`);
}

/** Typed arrays in the value may be views of `bytes`. */
export function decodeValue(bytes: Uint8Array): unknown {
  return deserialize(bytes);
}

export function toFailure(error: unknown): Failure {
  const { name, message, stack = "" } = error instanceof Error ? error : new Error(String(error));
  return { name, message, stack };
}

/** The user's mistake stays one, wherever it was noticed. */
export function fromFailure({ name, message, stack }: Failure): Error {
  const error = name === "InputError"
    ? new InputError(message)
    : name === "TooLargeError"
    ? new TooLargeError(message)
    : new RemoteError(message, name);
  error.stack = stack;
  return error;
}
