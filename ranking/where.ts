/** Filters on candidates' fields, as in `"where": {"in_stock": true, "category": ["bags", "hats"]}`. */
import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import type { Candidate, Example, Where, WhereValue } from "./example.ts";
import { fieldOf } from "./fields.ts";

/** How tables write the two truth values. */
const TRUE = [true, 1, "1", "true", "True", "TRUE", "yes", "Yes", "YES"];
const FALSE = [false, 0, "0", "false", "False", "FALSE", "no", "No", "NO"];

/**
 * Whether each of `candidates` has one of the wanted values in every field of `where`. A field may hold a list.
 * @throws InputError, starting with `place`, for a field that none of them has.
 */
export function matchAll(where: Where, candidates: readonly Candidate[], place: string): boolean[] {
  const tests = Object.entries(where).map(([field, values]) => {
    checkField(field, candidates, place);
    const wanted = new Set(values.flatMap(spellingsOf));
    return (candidate: Candidate): boolean => {
      const value = fieldOf(candidate, field);
      return Array.isArray(value) ? value.some((member) => wanted.has(member)) : wanted.has(value);
    };
  });
  return candidates.map((candidate) => tests.every((test) => test(candidate)));
}

/** The example with only those of its candidates that match its `where` and are not in its `exclude`. */
export function filterPool(example: Example): Example {
  const { id, candidates, where, exclude } = example;
  if (candidates.length === 0 || !(where ?? exclude)) return example;
  const matches = matchAll(where ?? {}, candidates, `Example ${quote(id)}`);
  const excluded = new Set(exclude);
  return { ...example, candidates: candidates.filter(({ id }, at) => matches[at] && !excluded.has(id)) };
}

/** A table gives as text what JSON gives as a number or a truth value, and a command line does too. */
function spellingsOf(value: WhereValue): unknown[] {
  const text = String(value);
  if (/^(true|false)$/i.test(text)) return /^t/i.test(text) ? TRUE : FALSE;
  return String(Number(text)) === text ? [text, Number(text)] : [text];
}

function checkField(field: string, candidates: readonly Candidate[], place: string): void {
  if (candidates.some((one) => one.fields && Object.hasOwn(one.fields, field))) return;
  const known = new Set(candidates.flatMap(({ fields = {} }) => Object.keys(fields)));
  throw new InputError(
    `${place}: "where" names ${quote(field)}, but no item has that field.${didYouMean(field, known)}`,
  );
}
