import { InputError } from "../base/errors.ts";
import { parseExample } from "../data/examples.ts";
import { describe, fieldsOf } from "../data/records.ts";
import type { Example } from "../ranking/example.ts";

/** An example to rank. */
export interface RankRequest {
  readonly example: Example;
  /** The length that the ranking is cut or completed to. Without it, the ranking is what the model wrote. */
  readonly topK?: number;
}

/** Checks what a client sent: an example, and perhaps a `top_k`. */
export function parseRequest(value: unknown, model = { retrieves: false }): RankRequest {
  const example = parseUnlabelled(value, "request", model);
  const fields = fieldsOf(value, "request");
  // Protobuf's JSON form and the library spell it `topK`, and keys are read in lower case.
  return { example, topK: parseCount(fields.get("top_k") ?? fields.get("topk"), 'request: "top_k"') };
}

/**
 * Checks an example that is only to be ranked, and so needs neither `id` nor `relevant`. An empty list of candidates is
 * refused even by a model that retrieves: a search that found nothing must not be answered from the whole catalogue.
 */
export function parseUnlabelled(
  value: unknown,
  place: string,
  { retrieves } = { retrieves: false },
): Example {
  const pooled = !retrieves || fieldsOf(value, place).has("candidates");
  return parseExample(value, place, { labelled: false, defaultId: "request", pooled });
}

/** An optional number of results. `place` begins the error message. */
export function parseCount(count: unknown, place: string): number | undefined {
  if (count === undefined || count === null) return undefined;
  if (typeof count === "number" && Number.isInteger(count) && count >= 1) return count;
  throw new InputError(`${place} must be a whole number from 1, but is ${describe(count)}.`);
}
