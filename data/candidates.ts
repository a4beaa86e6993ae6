/** Ids, texts and items as users write them, in examples and in a catalogue. */
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { type Candidate, MAX_POOL_SIZE } from "../ranking/example.ts";
import { extraFields } from "./extra_fields.ts";
import { describe, fieldsOf, isObject } from "./records.ts";

export const MAX_HISTORY_LENGTH = 100_000;
export const MAX_NAME_LENGTH = 2000;
export const MAX_TEXT_LENGTH = 1_000_000;

const CANDIDATE_KEYS = ["id", "title", "text"];

/** The id of an example or an item: text or a number, without outer spaces. `what` begins the message. */
export function parseId(value: unknown, what: string): string {
  if (typeof value !== "string" && !(typeof value === "number" && Number.isFinite(value))) {
    throw new InputError(`${what} must be text or a number, but is ${describe(value)}.`);
  }
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
    throw new InputError(`${what} is ${value}, a number that has lost its last digits. Write it as text.`);
  }
  const id = String(value).trim();
  if (id === "") throw new InputError(`${what} is empty. Give it a name, or leave it out.`);
  if (id.length > MAX_NAME_LENGTH) {
    throw new InputError(
      `${what} is over ${MAX_NAME_LENGTH} characters long. Put long text in a candidate's "text".`,
    );
  }
  return id;
}

export function parseText(value: unknown, what: string): string {
  if (typeof value === "number" || value === undefined) return String(value ?? "");
  if (typeof value !== "string") throw new InputError(`${what} must be text, but is ${describe(value)}.`);
  if (value.length > MAX_TEXT_LENGTH) {
    throw new InputError(`${what} is over the limit of a million characters. Shorten it.`);
  }
  return value;
}

function parseList(value: unknown, limit: number, what: string): unknown[] {
  if (!Array.isArray(value)) {
    throw new InputError(`${what} must be a list in [ ], but is ${describe(value)}.`);
  }
  if (value.length > limit) {
    throw new InputError(`${what} has ${value.length} entries, and the limit is ${limit}. Shorten it.`);
  }
  return value;
}

/** A candidate whose id is its name. */
export function bareCandidate(id: string): Candidate {
  return { id, title: "", text: "" };
}

export function parseCandidate(value: unknown, what: string): Candidate {
  if (!isObject(value)) return bareCandidate(parseId(value, what));
  const fields = fieldsOf(value, what);
  const title = parseText(fields.get("title") ?? fields.get("name"), `${what}'s "title"`);
  const text = parseText(fields.get("text"), `${what}'s "text"`);
  const isNameExtra = fields.has("id") && Boolean(fields.get("title"));
  const extra = extraFields(value, isNameExtra ? CANDIDATE_KEYS : [...CANDIDATE_KEYS, "name"], what);
  if (!fields.has("id") && title !== "") return { id: parseId(title, what), title: "", text, ...extra };
  return { id: parseId(fields.get("id"), `${what}'s "id"`), title, text, ...extra };
}

export function parseHistory(value: unknown, what: string): Candidate[] {
  const entries = parseList(value, MAX_HISTORY_LENGTH, what);
  return entries.map((entry, index) => parseCandidate(entry, `${what} entry ${index + 1}`));
}

/** The times of `count` items. */
export function parseTimes(value: unknown, count: number, what: string): number[] {
  const times = parseList(value, MAX_HISTORY_LENGTH, what);
  if (times.length === count && times.every(Number.isFinite)) return times as number[];
  throw new InputError(`${what} must have a number for each of the ${count} items, such as its Unix time.`);
}

export function parsePool(value: unknown, what: string): Candidate[] {
  const entries = parseList(value, MAX_POOL_SIZE, what);
  if (entries.length === 0) throw new InputError(`${what} is empty. List the items to choose from.`);
  const pool = new Map<string, Candidate>();
  for (const [index, entry] of entries.entries()) {
    const candidate = parseCandidate(entry, `${what} entry ${index + 1}`);
    if (pool.has(candidate.id)) {
      const hint = 'Remove one, or write {"id": …, "title": …} with an id for each.';
      throw new InputError(`${what} names ${quote(candidate.id)} twice. ${hint}`);
    }
    pool.set(candidate.id, candidate);
  }
  return [...pool.values()];
}

export function candidateToJson({ id, title, text, fields }: Candidate): object {
  return { id, ...(title && { title }), ...(text && { text }), ...fields };
}
