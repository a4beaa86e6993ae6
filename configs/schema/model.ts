import { z } from "zod";
import { whole } from "./fields.ts";

export const model = z.strictObject({
  path: z.string().min(1).optional()
    .describe("A Hugging Face model folder, or a hub id. Without it, the built-in item model."),
  download: z.boolean().default(false).describe(
    "Allow downloading `model.path` from the hub into the cache.",
  ),
  revision: z.string().min(1).default("main").describe("The branch, tag or commit of a hub id."),
  width: whole(8, 4096).default(64).describe("Item model: the size of an embedding."),
  layers: whole(1, 64).default(2).describe("Item model: transformer layers."),
  heads: whole(1, 64).default(2).describe("Item model: query heads."),
  kv_heads: whole(1, 64).default(1).describe("Item model: key/value heads."),
  max_history: whole(1, 4096).default(50).describe(
    "Item model: how many of a history's latest items it reads.",
  ),
}).refine(({ width, heads }) => width % (2 * heads) === 0, {
  path: ["width"],
  error: "must be a multiple of twice model.heads",
}).refine(({ heads, kv_heads }) => heads % kv_heads === 0, {
  path: ["heads"],
  error: "must be a multiple of model.kv_heads",
});

export const lora = z.strictObject({
  rank: whole(0, 1024).default(0).describe("The adapter's rank. 0 trains all weights."),
  alpha: z.number().positive().default(32).describe("The adapter's output is scaled by `alpha / rank`."),
  targets: z.array(z.string().min(1)).min(1).optional()
    .describe("The projections to adapt, such as `q_proj`. Without it, all of them."),
});

export type ModelSettings = z.infer<typeof model>;
export type LoraSettings = z.infer<typeof lora>;
