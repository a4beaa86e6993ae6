import { z } from "zod";
import { whole } from "./fields.ts";

const limit = whole(1, 1e9).optional();

export const data = z.strictObject({
  dir: z.string().min(1).optional()
    .describe(
      "A folder with `train.jsonl`, `validation.jsonl` and `test.jsonl`. Without it, a generated catalogue.",
    ),
  generated: z.enum(["listeners", "baskets"]).optional()
    .describe(
      "The generated data of a run without `dir`: `listeners`, with one next band (the meaning when unset), or `baskets`, with a shop's next basket.",
    ),
  encoding: z.string().min(1).optional()
    .describe("The files' encoding, such as `windows-1252`, when they are neither UTF-8 nor UTF-16."),
  catalogue: z.boolean().optional().describe(
    "Pointer: ignore the pools of validation and test, and retrieve from all items. Without it, only if they have none.",
  ),
  ranked: z.boolean().optional().describe(
    "Whether pools are in a retriever's order. If not, a language model trains on shuffled ones. Without it, as `prepare` recorded.",
  ),
  max_train: limit.describe("Use only this many training examples, from the top of the file."),
  max_validation: limit.describe("The same for validation examples."),
  max_test: limit.describe("The same for test examples."),
});

export type DataSettings = z.infer<typeof data>;
