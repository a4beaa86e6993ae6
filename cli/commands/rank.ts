import type { Command } from "commander";
import { jsonLine } from "../../base/text.ts";
import { describeOmissions, type Omissions, omissionsIn } from "../../policy/omissions.ts";
import type { Ranked } from "../../serving/answer.ts";
import { rankFile, type RankFileOptions } from "../../serving/rank_file.ts";
import {
  backendOption,
  catalogueOption,
  deviceOption,
  encodingOption,
  precisionOption,
  wholeNumber,
} from "../options.ts";

interface Options extends RankFileOptions {
  readonly model: string;
  readonly data: string;
  readonly completions?: boolean;
}

export function define(command: Command): void {
  command
    .requiredOption("--model <dir>", "a run's model folder, or a Hugging Face folder")
    .requiredOption("--data <file>", 'examples; they need no "relevant"')
    .option("--top <k>", "rankings of exactly K, completed in the model's order of preference", wholeNumber)
    .addOption(catalogueOption())
    .option("--completions", "add the text that the model wrote")
    .addOption(backendOption())
    .addOption(deviceOption())
    .addOption(precisionOption())
    .addOption(encodingOption())
    .action(async (options: Options) => {
      let unknown = 0;
      const omissions: Omissions[] = [];
      for await (const ranked of rankFile(options.model, options.data, options)) {
        console.log(lineOf(ranked, options));
        if (ranked.unknownItems > 0) unknown++;
        omissions.push(omissionsIn(ranked));
      }
      if (unknown > 0) {
        console.error(`note: ${unknown} of the examples name items that the model does not know.`);
      }
      for (const note of describeOmissions(omissions)) console.error(`note: ${note}`);
    });
}

function lineOf(ranked: Ranked, options: Options): string {
  const { id, slate, ranking, written, scores, repaired, filled, completion } = ranked;
  return jsonLine({
    id,
    slate,
    ranking,
    written,
    scores,
    ...(repaired && { repaired }),
    ...(filled && { filled }),
    ...omissionsIn(ranked),
    ...(options.completions && { completion }),
  });
}
