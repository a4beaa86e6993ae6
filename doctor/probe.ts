/** A program that tries one back end on one device, given as JSON, and prints its `Finding`. */
import { InputError, messageOf } from "../base/errors.ts";
import { openBackend } from "../compute/open.ts";
import type { Placement } from "../compute/placement.ts";
import type { Finding } from "./backends.ts";
import { selfCheck } from "./self_check.ts";

/** The tests of the back ends use the same tolerance. */
const TOLERANCE = 1e-3;

async function examine(placement: Placement): Promise<Finding> {
  try {
    await using backend = await openBackend(placement);
    const check = await selfCheck(backend);
    if (check.error <= TOLERANCE) return { state: "ok", description: backend.device, ...check };
    return { state: "broken", reason: `${backend.device} computes wrongly: it is off by ${check.error}.` };
  } catch (error) {
    return { state: error instanceof InputError ? "missing" : "broken", reason: messageOf(error) };
  }
}

console.log(JSON.stringify(await examine(JSON.parse(Deno.args[0]))));
