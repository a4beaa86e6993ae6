import { parseExample } from "../data/examples.ts";
import type { Example } from "../ranking/example.ts";

/** Checks an example that is only to be ranked, and so needs neither `id` nor `relevant`. */
export function parseRequest(value: unknown, place = "request"): Example {
  return parseExample(value, place, { labelled: false, defaultId: "request" });
}
