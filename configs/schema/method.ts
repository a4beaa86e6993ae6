import { z } from "zod";
import { affects, whole } from "./fields.ts";

const READER_PROMPT =
  "Answer the question in a few words, using the passages.\n\n{passages}\n\nQuestion: {question}\nAnswer:";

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
  reader_url: z.url({ protocol: /^https?$/ }).optional().describe(
    "The base of an OpenAI-compatible API, such as `http://127.0.0.1:8000/v1`. A slate earns by that reader's answer.",
  ).meta(affects("none")),
  reader_model: z.string().min(1).optional().describe("The reader's name at that API."),
  reader_prompt: z.string().default(READER_PROMPT).describe(
    "What the reader is asked, with `{passages}` and `{question}`.",
  ),
  reader_score: z.enum(["auto", "f1"]).default("auto").describe(
    "`auto`: RL earns the answer's likelihood where the server gives it, and else the reply's F1.",
  ),
  reader_tokens: whole(1, 1e6).default(64).describe("The longest reply of the reader, with any thinking."),
  reader_temperature: z.number().min(0).max(2).default(0).describe(
    "The temperature of the reader's replies.",
  ),
  passage_cost: z.number().min(0).max(100).default(0).describe(
    "What each passage of a slate costs under a reader. With a reader, the default is 0.02.",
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
