import { type Command, Option } from "commander";
import { requireEmptyFolder, writeFolder } from "../../data/output.ts";
import { exportModel } from "../../policy/language/export.ts";

const DTYPES = { float32: "F32", float16: "F16", bfloat16: "BF16" } as const;

interface Options {
  readonly model: string;
  readonly out: string;
  readonly merge?: boolean;
  readonly textOnly?: boolean;
  readonly dtype?: keyof typeof DTYPES;
}

export function define(command: Command): void {
  command
    .requiredOption("--model <dir>", "a finished run, its folder model/, or a PEFT adapter")
    .requiredOption("--out <dir>", "a new or empty folder")
    .option("--merge", "fold a LoRA adapter into its base model, instead of writing a PEFT adapter")
    .option(
      "--text-only",
      "write an adapter for AutoModelForCausalLM, not for the class in the base's config.json",
    )
    .addOption(
      new Option("--dtype <type>", "how a whole model is stored; only float32, the default, is exact")
        .choices(Object.keys(DTYPES)),
    )
    .action(async ({ model, out, merge, textOnly, dtype }: Options) => {
      await requireEmptyFolder(out);
      const warn = (message: string): void => console.error(`warning: ${message}`);
      const kind = await writeFolder(
        out,
        (dir) => exportModel(model, dir, { merge, textOnly, dtype: dtype && DTYPES[dtype], warn }),
      );
      console.log(`Wrote a ${kind === "adapter" ? "PEFT adapter" : "Hugging Face model"} to ${out}`);
    });
}
