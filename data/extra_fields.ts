/** The keys of an example or an item that fgrpo does not define. They are kept for custom rewards. */
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { Candidate, Example, ExtraFields } from "../ranking/example.ts";
import { MAX_DEPTH } from "./records.ts";

/** For one example, or one item. A key or a text counts its characters, and every value counts one more. */
const MAX_SIZE = 1_000_000;

/** `{ fields }` with the keys of `record` that are not among `own` in any case, or `{}` if there are none. */
export function extraFields(record: object, own: readonly string[], what: string): { fields?: ExtraFields } {
  const entries = Object.entries(record)
    .filter(([key, value]) => value !== undefined && !own.includes(key.trim().toLowerCase()));
  let size = 0;
  const measure = (value: unknown, depth: number, field: string): void => {
    size += 1 + (typeof value === "string" ? value.length : 0);
    if (size > MAX_SIZE) {
      throw new InputError(
        `${what}: with ${quote(field)}, the extra fields are over the limit of a million characters and ` +
          "values. Leave out those that no reward needs.",
      );
    }
    if (typeof value !== "object" || value === null) return;
    if (depth === MAX_DEPTH) {
      throw new InputError(`${what}: ${quote(field)} is nested more than ${MAX_DEPTH} deep. Flatten it.`);
    }
    if (!Array.isArray(value)) { for (const key of Object.keys(value)) size += key.length; }
    for (const inner of Object.values(value)) measure(inner, depth + 1, field);
  };
  for (const [key, value] of entries) {
    size += key.length;
    measure(value, 1, key);
  }
  return entries.length === 0 ? {} : { fields: Object.fromEntries(entries) };
}

/** The example with nothing but its problem, its pool's texts and its labels. */
export function withoutExtras({ id, task, history, query, candidates, relevant }: Example): Example {
  return {
    id,
    task,
    history,
    query,
    relevant,
    candidates: candidates.map(({ id, title, text }) => ({ id, title, text })),
  };
}

/** Gives an example's candidates the fields that `items` has for them. A candidate's own come first. */
export function fieldJoiner(items: readonly Candidate[]): (example: Example) => Example {
  const known = new Map(items.filter(({ fields }) => fields).map(({ id, fields }) => [id, fields]));
  const join = (candidate: Candidate): Candidate => {
    const fields = known.get(candidate.id);
    if (fields === undefined) return candidate;
    return { ...candidate, fields: candidate.fields ? { ...fields, ...candidate.fields } : fields };
  };
  // Examples that share a candidate go on sharing it.
  const joined = new WeakMap<Candidate, Candidate>();
  const joinOnce = (candidate: Candidate): Candidate => joined.getOrInsertComputed(candidate, join);
  return (example) =>
    known.size === 0 ? example : { ...example, candidates: example.candidates.map(joinOnce) };
}
