import { z } from "zod";
import { didYouMean } from "../../base/suggest.ts";
import { whole } from "./fields.ts";

const format = z.enum(["two-block", "rank-only", "select", "rank-slate"]);

/**
 * What a completion holds. `two-block` is a slate and its ranking; `rank-only` ranks the pool directly. `select`
 * (a slate alone) and `rank-slate` (a ranking of a pool that is someone's slate) are a decoupled pipeline's steps.
 */
export type Format = z.infer<typeof format>;

/** A name in braces in a prompt's template, such as `{history}`. */
export const PLACEHOLDER = /\{(\w+)\}/g;

const MAX_TEMPLATE_LENGTH = 100_000;

/** A template that shows `context`, and has no placeholder that nothing fills. */
function template(context: "history" | "query"): z.ZodString {
  const known = [context, "candidates", "slate_cap", "rank_cap", "pool", "names"];
  return z.string().max(MAX_TEMPLATE_LENGTH).superRefine((text, check) => {
    const used = Array.from(text.matchAll(PLACEHOLDER), ([, name]) => name);
    const unknown = used.find((name) => !known.includes(name));
    if (unknown !== undefined) {
      const choices = known.map((name) => `{${name}}`).join(", ");
      check.addIssue(`has {${unknown}}, which is none of ${choices}.${didYouMean(unknown, known)}`);
    } else if (!used.includes(context)) check.addIssue(`must hold {${context}}`);
  });
}

export const prompt = z.strictObject({
  format: format.default("two-block").describe("Which blocks a completion holds."),
  version: whole(1, 3).optional().describe(
    "The version of [our prompts](models.md#prompts). 3 is the default for a new run of a language model. " +
      "A model keeps the version that it was trained with.",
  ),
  names: z.enum(["id", "title"]).optional().describe(
    "What a language model calls a candidate by. If unset, its id. One without a title goes by its id.",
  ),
  max_tokens: whole(16, 1_000_000).optional()
    .describe("The longest prompt. If unset, what the model's context leaves after `rollout.max_tokens`."),
  system: z.string().trim().min(1).max(MAX_TEMPLATE_LENGTH).optional()
    .describe(
      "A system message. If unset, ours with our wording from version 2 on, else whatever the chat template supplies.",
    ),
  thinking: z.boolean().default(false).describe(
    "Passed to the chat template as `enable_thinking`. No loss trains the thinking.",
  ),
  recommendation: z.partialRecord(format, template("history")).optional().describe(
    "Your own prompts by format, with `{history}`, `{candidates}` and [other placeholders](models.md#prompts).",
  ),
  evidence: z.partialRecord(format, template("query")).optional()
    .describe("The same for evidence selection, with `{query}` in place of `{history}`."),
});

export type PromptSettings = z.infer<typeof prompt>;
