/** The user's own fields of candidates and examples, as features and limits read them. */
import type { Candidate, Example } from "./example.ts";

/** Stands for the number of words in a candidate's title and text, unless the data has a field of this name. */
export const WORDS = "words";

/** The distinct values of a field that holds one or a list. */
export function categoriesIn(value: unknown): string[] {
  const members = value === undefined ? [] : [value].flat();
  return [...new Set(members.map((member) => typeof member === "string" ? member : JSON.stringify(member)))];
}

export function fieldOf(holder: Candidate | Example, name: string): unknown {
  if (holder.fields && Object.hasOwn(holder.fields, name)) return holder.fields[name] ?? undefined;
  return name === WORDS && "text" in holder
    ? `${holder.title} ${holder.text}`.match(/\S+/g)?.length ?? 0
    : undefined;
}
