import { type Command, Option } from "commander";
import { loadDataset } from "../../data/dataset.ts";
import { exportPools, POOL_FORMATS, type PoolFormat } from "../../experiments/pools.ts";
import { encodingOption } from "../options.ts";

interface Options {
  readonly out: string;
  readonly format?: PoolFormat[];
  readonly encoding?: string;
}

export function define(command: Command): void {
  command
    .argument("<dir>", "a folder with train.jsonl, validation.jsonl and test.jsonl")
    .requiredOption("--out <dir>", "the folder to write to")
    .addOption(
      new Option("--format <names...>", "what to write (default: all that apply)").choices(POOL_FORMATS),
    )
    .addOption(encodingOption())
    .action(async (dir: string, { out, format, encoding }: Options) => {
      const paths = await exportPools(await loadDataset({ dir, encoding }), out, format);
      console.log(paths.join("\n"));
    });
}
