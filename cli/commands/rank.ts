import type { Command } from "commander";
import type { BackendOptions } from "../../compute/open.ts";
import { rankFile } from "../../serving/rank_file.ts";
import type { Ranked } from "../../serving/ranker.ts";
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
      let unknown = 0;
      for await (const ranked of rankFile(options.model, options.data, options)) {
        console.log(lineOf(ranked, options));
        if (ranked.unknownItems > 0) unknown++;
      }
      if (unknown > 0) {
        console.error(`note: ${unknown} of the examples name items that the model does not know.`);
      }
    });
}

function lineOf({ id, slate, ranking, repaired, filled, completion }: Ranked, options: Options): string {
  return JSON.stringify({
    id,
    slate,
    ranking,
    ...(repaired && { repaired }),
    ...(filled && { filled }),
    ...(options.completions && { completion }),
  });
}
