import { InputError } from "../base/errors.ts";

/** Names become parts of NATS subjects, where dots, spaces and wildcards have a meaning. */
export function checkName(what: string, name: string): string {
  if (/^[\w-]{1,64}$/.test(name)) return name;
  const shown = JSON.stringify(name.slice(0, 80));
  throw new InputError(`${what} ${shown} is not a valid name. Use 1 to 64 letters, digits, "_" or "-".`);
}

/** A whole number from `least` to `most`. With no `most`, `Infinity` counts as one. */
export function checkCount(what: string, value: number, least: number, most = Infinity): number {
  if (Math.floor(value) === value && value >= least && value <= most) return value;
  const range = most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
  throw new InputError(`${what} must be a whole number ${range}, not ${value}.`);
}
