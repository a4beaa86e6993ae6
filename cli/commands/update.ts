import type { Command } from "commander";
import { interruption } from "../../base/abort.ts";
import { printable } from "../../base/text.ts";
import { type BackendOptions, openBackend } from "../../compute/open.ts";
import { requireEmptyFolder, writeFolder } from "../../data/output.ts";
import { formatCount, formatSummary } from "../../data/summary.ts";
import type { LogFlags } from "../../data/user_log.ts";
import { readModelLog } from "../../policy/pointer/recommender/model_log.ts";
import { updateModel } from "../../policy/pointer/recommender/update.ts";
import { backendOption, deviceOption, logFlagsIn, logOptions, repeatable, wholeNumber } from "../options.ts";
import { progressPrinter } from "../progress.ts";

interface Options extends BackendOptions, LogFlags {
  readonly model: string;
  readonly out: string;
  readonly steps?: number;
}

export function define(command: Command): void {
  command
    .argument("<log>", "the whole log, from its start up to today")
    .requiredOption("--model <dir>", "a run's model folder, or one from an earlier `update`")
    .requiredOption("--out <dir>", "a new or empty folder")
    .option("--steps <n>", "the scorer's steps (default: up to 10 epochs)", wholeNumber)
    .addOption(backendOption())
    .addOption(deviceOption())
    .optionsGroup("The log, where it differs from the one that was prepared:")
    .addOption(repeatable("--where <COLUMN=A,B>", "keep only the rows with one of these values"));
  logOptions(command).action(async (path: string, options: Options) => {
    const { out, steps } = options;
    await requireEmptyFolder(out);
    const source = await readModelLog(options.model, path, logFlagsIn(options));
    console.error(formatSummary(source.log.summary));
    using interrupt = interruption();
    await using backend = await openBackend(options);
    const settings = { steps, signal: interrupt.signal, onStep: progressPrinter("steps") };
    const added = await writeFolder(out, (dir) => updateModel(source, dir, backend, settings));
    const users = formatCount(source.log.users.length);
    console.log(
      printable(`wrote    a model of ${users} users and ${formatCount(added)} new items to ${out}`),
    );
  });
}
