import { z } from "zod";
import { affects, whole } from "./fields.ts";

export const reward = z.strictObject({
  slate: z.enum(["auto", "recall", "f1"]).default("auto")
    .describe("The slate reward. `auto` is recall for recommendation and F1 for evidence selection."),
  slate_cap: whole(1, 100).default(10).describe("The most items that a slate should hold.").meta(
    affects("warm-start"),
  ),
  rank_cap: whole(1, 100).default(5).describe("The most items that a rank block should hold.").meta(
    affects("warm-start"),
  ),
  ndcg_cutoff: whole(1, 100).default(5).describe("The cutoff of the rank reward's NDCG."),
  over_cap_penalty: z.number().min(0).max(100).default(0.5).describe(
    "What a phase's reward loses for exceeding its cap.",
  ),
  repeat_penalty: z.number().min(0).max(100).default(0).describe(
    "What a phase's reward loses for each repeat in its block.",
  ),
  module: z.string().min(1).optional().describe("A TypeScript module with a custom reward for either phase."),
});

export type RewardSettings = z.infer<typeof reward>;
