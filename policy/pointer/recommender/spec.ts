import { type LogReading, logReadingSchema } from "../../../data/manifest.ts";
import { pointerSchema, type PointerSpec } from "../spec.ts";

export interface RecommenderSpec extends PointerSpec {
  /** How `prepare` read the log that it learned from, if it came from one. */
  readonly log?: LogReading;
}

export const recommenderSchema = pointerSchema.extend({ log: logReadingSchema.optional() });
