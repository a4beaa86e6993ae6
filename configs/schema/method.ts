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
  module: z.string().min(1).optional().describe(
    "A TypeScript or Python module with a custom reward for either phase.",
  ),
  python: z.string().min(1).default("python3").describe("The program that runs a Python `reward.module`.")
    .meta(affects("none")),
  concurrency: whole(1, 1024).default(16).describe("The most calls of a custom reward in flight.").meta(
    affects("none"),
  ),
  retries: whole(0, 100).default(8).describe("How often a call that fails is tried again.").meta(
    affects("none"),
  ),
  timeout_seconds: z.number().positive().max(86_400).default(60).describe("How long a call may take.").meta(
    affects("none"),
  ),
});

export type RewardSettings = z.infer<typeof reward>;
