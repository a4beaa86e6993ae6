import type { Command } from "commander";
import type { BackendOptions } from "../../compute/open.ts";
import { rankFile } from "../../serving/rank_file.ts";
import { backendOption, deviceOption, encodingOption } from "../options.ts";

interface Options extends BackendOptions {
  readonly model: string;
  readonly data: string;
  readonly completions?: boolean;
  readonly encoding?: string;
}

export function define(command: Command): void {
  command
    .requiredOption("--model <dir>", "a run's model folder, or a Hugging Face folder")
    .requiredOption("--data <file>", 'examples; they need no "relevant"')
    .option("--completions", "add the text that the model wrote")
    .addOption(backendOption())
    .addOption(deviceOption())
    .addOption(encodingOption())
    .action(async (options: Options) => {
      for await (
        const { repaired, completion, ...answer } of rankFile(options.model, options.data, options)
      ) {
        console.log(
          JSON.stringify({
            ...answer,
            ...(repaired && { repaired }),
            ...(options.completions && { completion }),
          }),
        );
      }
    });
}
