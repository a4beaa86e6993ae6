import { InputError, messageOf } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { parseExactly } from "../data/json/lenient.ts";
import { describe, isObject, MAX_DEPTH } from "../data/records.ts";

/** The JSON object that a client sent. Unlike a file, it is never repaired. `what` begins every message. */
export function parseObject(text: string, what: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = parseExactly(text);
  } catch (error) {
    throw new InputError(`${what} is not valid JSON (${printable(messageOf(error))}).`);
  }
  if (!isObject(value)) {
    throw new InputError(`${what} must be one JSON object in { }, but is ${describe(value)}.`);
  }
  if (isDeeperThan(MAX_DEPTH, value)) {
    throw new InputError(`${what} is nested more than ${MAX_DEPTH} deep. Flatten it.`);
  }
  return value;
}

function isDeeperThan(depth: number, value: unknown): boolean {
  if (typeof value !== "object" || value === null) return false;
  return depth === 0 || Object.values(value).some((inner) => isDeeperThan(depth - 1, inner));
}
