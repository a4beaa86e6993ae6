import { distance } from "fastest-levenshtein";
import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import { parseHistory, parseId } from "../data/candidates.ts";
import { parseExample } from "../data/examples.ts";
import { describe, fieldsOf } from "../data/records.ts";
import type { Example } from "../ranking/example.ts";

/** An example to rank. */
export interface RankRequest {
  readonly example: Example;
  /** The length that the ranking is cut or completed to. Without it, the ranking is what the model wrote. */
  readonly topK?: number;
  /** A user of the served log, whose history there comes before the example's. */
  readonly user?: string;
}

/** What decides the requests that a model takes. */
export interface RequestRules {
  /** Whether it answers a history without candidates from its whole catalogue. */
  readonly retrieves: boolean;
  /** The extra fields of a request that it reads. */
  readonly fields: readonly string[];
  /** The log whose users it answers for. */
  readonly log?: { readonly path: string; readonly users: number };
}

/** The keys that change an answer and may be left out, so that a misspelling would go unnoticed. */
export const OPTIONAL_KEYS = ["candidates", "exclude", "where", "limits"];

/**
 * Checks what a client sent: an example that needs neither `id` nor `relevant`, and perhaps a `top_k` and a `user`. An
 * empty list of candidates is refused even by a model that retrieves: a search that found nothing must not be answered
 * from the whole catalogue.
 */
export function parseRequest(value: unknown, rules: RequestRules, place = "request"): RankRequest {
  const fields = fieldsOf(value, place);
  const user = rules.log && fields.has("user") ? parseId(fields.get("user"), `${place}: "user"`) : undefined;
  if (!rules.log && fields.has("user") && !rules.fields.includes("user")) {
    throw new InputError(
      `${place}: "user" needs a server that was started with --log. Send the "history" alone.`,
    );
  }
  // A file may use this key for a field of its own, but a request may not.
  parseHistory(fields.get("exclude") ?? [], `${place}: "exclude"`);
  const example = parseExample(
    user === undefined || fields.has("history") ? value : { ...value as object, history: [] },
    place,
    { labelled: false, defaultId: user ?? "request", pooled: !rules.retrieves || fields.has("candidates") },
  );
  checkAllRead(example, rules, place);
  // Protobuf's JSON form and the library spell it `topK`, and keys are read in lower case.
  const topK = parseCount(fields.get("top_k") ?? fields.get("topk"), `${place}: "top_k"`);
  return { example, topK, user };
}

/** An optional number of results. `place` begins the error message. */
export function parseCount(count: unknown, place: string): number | undefined {
  if (count === undefined || count === null) return undefined;
  if (typeof count === "number" && Number.isInteger(count) && count >= 1) return count;
  throw new InputError(`${place} must be a whole number from 1, but is ${describe(count)}.`);
}

/** For input that may have keys of its own. @throws InputError for one of `keys` that is nearly one of `known`. */
export function checkSpelling(keys: Iterable<string>, known: readonly string[], place: string): void {
  for (const key of keys) {
    const given = key.trim().toLowerCase();
    const isNear = (name: string): boolean =>
      Math.abs(name.length - given.length) <= 2 && distance(name, given) <= (name.length > 6 ? 2 : 1);
    const meant = known.includes(given) ? undefined : known.find(isNear);
    if (meant) throw new InputError(`${place}: nothing reads ${quote(key)}. Did you mean "${meant}"?`);
  }
}

/** `answers` passes, as `relevant` does, so that a line of a prepared file is a request. */
function checkAllRead({ fields = {} }: Example, rules: RequestRules, place: string): void {
  const isRead = (key: string): boolean =>
    rules.fields.includes(key) || ["top_k", "topk", "user", "answers"].includes(key.trim().toLowerCase());
  const unread = Object.keys(fields).find((key) => fields[key] !== null && !isRead(key));
  if (unread === undefined) return;
  const hint = didYouMean(unread, [...OPTIONAL_KEYS, "top_k", "user", ...rules.fields]) || " Leave it out.";
  throw new InputError(`${place}: nothing reads ${quote(unread)}.${hint}`);
}
