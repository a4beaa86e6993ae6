import { z } from "zod";
import { didYouMean } from "../../base/suggest.ts";
import { affects, whole } from "./fields.ts";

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
  const known = [context, "candidates", "slate_cap", "rank_cap", "pool", "names", "naming"];
  return z.string().max(MAX_TEMPLATE_LENGTH).superRefine((text, check) => {
    const used = Array.from(text.matchAll(PLACEHOLDER), ([, name]) => name);
    const unknown = used.find((name) => !known.includes(name));
    if (unknown !== undefined) {
      const choices = known.map((name) => `{${name}}`).join(", ");
      check.addIssue(`has {${unknown}}, which is none of ${choices}.${didYouMean(unknown, known)}`);
    } else if (!used.includes(context)) check.addIssue(`must hold {${context}}`);
  });
}

const wording = z.strictObject({
  /** Empty for the chat template's own. */
  system: z.string(),
  recommendation: z.record(format, template("history")),
  evidence: z.record(format, template("query")),
  /** Problems that a prompt answers before it asks the real one. Each `answer` lists ids, best first. */
  examples: z.array(z.strictObject({
    task: z.enum(["recommendation", "evidence"]),
    history: z.array(z.string()),
    query: z.string(),
    candidates: z.array(z.strictObject({ id: z.string(), title: z.string(), text: z.string() })),
    answer: z.array(z.string()),
  })),
});

export type Wording = z.infer<typeof wording>;

export const prompt = z.strictObject({
  format: format.default("two-block").describe("Which blocks a completion holds."),
  names: z.enum(["id", "title"]).default("id").describe(
    "What a language model calls a candidate by. One without a title goes by its id.",
  ).meta(affects("pretrain")),
  one_line: z.boolean().default(false).describe(
    "Whether an answer is one line, with a space after each opening tag. If not, each block has a line.",
  ),
  max_tokens: whole(16, 1_000_000).optional()
    .describe("The longest prompt. If unset, what the model's context leaves after `rollout.max_tokens`."),
  system: z.string().trim().min(1).max(MAX_TEMPLATE_LENGTH).optional()
    .describe("A system message. If unset, ours with our wording, and the chat template's own with yours.")
    .meta(affects("pretrain")),
  thinking: z.boolean().default(false).describe(
    "Passed to the chat template as `enable_thinking`. No loss trains the thinking.",
  ),
  recommendation: z.partialRecord(format, template("history")).optional().describe(
    "Your own prompts by format, with `{history}`, `{candidates}` and [other placeholders](models.md#prompts).",
  ),
  evidence: z.partialRecord(format, template("query")).optional()
    .describe("The same for evidence selection, with `{query}` in place of `{history}`."),
  wording: wording.optional().meta({ isOneKey: true }).describe(
    "Our prompts, for the formats that you give none for. It is filled in, so that a run and its model keep the ones that they began with.",
  ),
});

export type PromptSettings = z.infer<typeof prompt>;
