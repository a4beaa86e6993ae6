import { z } from "zod";
import { whole } from "./fields.ts";

const format = z.enum(["two-block", "rank-only", "select", "rank-slate"]);

/**
 * What a completion holds. `two-block` is a slate and its ranking; `rank-only` ranks the pool directly. `select`
 * (a slate alone) and `rank-slate` (a ranking of a pool that is someone's slate) are a decoupled pipeline's steps.
 */
export type Format = z.infer<typeof format>;

export const prompt = z.strictObject({
  format: format.default("two-block").describe("Which blocks a completion holds."),
  max_tokens: whole(16, 1_000_000).optional()
    .describe("The longest prompt. Without it, what the model's context leaves after `rollout.max_tokens`."),
});

export type PromptSettings = z.infer<typeof prompt>;
