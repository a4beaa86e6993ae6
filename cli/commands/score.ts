import type { Command } from "commander";
import { printable } from "../../base/text.ts";
import { loadConfig } from "../../configs/load.ts";
import { scoreFile } from "../../experiments/score.ts";
import { encodingOption, setOption } from "../options.ts";

interface Options {
  readonly config?: string;
  readonly set?: string[];
  readonly encoding?: string;
}

export function define(command: Command): void {
  command
    .argument("<file>", 'examples that also have "completions"')
    .option("--config <file>", "a config, for its rewards, format and algorithm")
    .addOption(setOption())
    .addOption(encodingOption())
    .action(async (file: string, { config, set, encoding }: Options) => {
      for await (
        const { id, completions, failures } of scoreFile(file, await loadConfig(config, set), { encoding })
      ) {
        for (const failure of new Set(failures)) console.error(`warning: ${printable(failure)}`);
        console.log(JSON.stringify({ id, completions }));
      }
    });
}
