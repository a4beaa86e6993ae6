import { z } from "zod";
import { whole } from "./fields.ts";

const MAX_FIELDS = 32;

function byField(
  most: z.ZodNumber | z.ZodInt,
): z.ZodDefault<z.ZodRecord<z.ZodString, typeof most>> {
  return z.record(z.string().min(1), most)
    .refine((table) => Object.keys(table).length <= MAX_FIELDS, {
      error: `must name at most ${MAX_FIELDS} fields`,
    })
    .default({}).meta({ isOneKey: true });
}

export const limits = z.strictObject({
  total: byField(z.number().min(0)).describe(
    "By field, the most that it may sum to over a slate, as in `limits.total.words = 120`.",
  ),
  each: byField(whole(1, 1000)).describe(
    "By field, the most entries that may share one of its values, as in `limits.each.category = 2`.",
  ),
});

export type Limits = z.infer<typeof limits>;
