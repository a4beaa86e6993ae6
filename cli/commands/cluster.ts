import type { Command } from "commander";
import { join } from "node:path";
import { interruption } from "../../base/abort.ts";
import { ownCommand } from "../../base/command.ts";
import { InputError } from "../../base/errors.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { holdsRun, recentRuns, runPaths, RUNS } from "../../coordinator/storage/run_folder.ts";
import { train } from "../../coordinator/train.ts";
import { reportText } from "../../monitoring/run_text.ts";
import { terminalObserver } from "../../monitoring/terminal.ts";
import { setOption } from "../options.ts";

const OWN_DATA_HINT = `These figures are of generated data. To train on your own:
  ${ownCommand()} prepare interactions LOG.csv --out my-data
  ${ownCommand()} cluster --set data.dir=my-data`;

interface Options {
  readonly set?: string[];
  readonly out?: string;
  readonly resume?: boolean;
}

export function define(command: Command): void {
  command
    .argument("[config]", "a TOML file (default: the demo on generated data, or with --resume the run's own)")
    .addOption(setOption())
    .option("--out <dir>", "the run's folder (default: a new one in ./runs, or with --resume the latest)")
    .option("--resume", "go on from the run's last checkpoint, or start it if --out is new or empty")
    .action(async (configPath: string | undefined, { set, out: given, resume }: Options) => {
      const out = given ?? (resume ? await latestRun() : undefined);
      const ownConfig = resume && out !== undefined && holdsRun(out) ? runPaths(out).config : undefined;
      const config = await loadConfig(configPath ?? ownConfig, set, { resumed: resume ? out : undefined });
      using interrupt = interruption();
      const observers = [terminalObserver()];
      const { dir, report } = await train(config, {
        out,
        resume,
        configPath,
        observers,
        signal: interrupt.signal,
      });
      console.log(reportText(report));
      console.error(`\nThe ${report.model} model is in ${join(dir, "model")}.`);
      if (report.data.generated) console.error(OWN_DATA_HINT);
    });
}

async function latestRun(): Promise<string> {
  const [dir] = await recentRuns();
  if (dir === undefined) throw new InputError(`There is no run in ./${RUNS} to resume. Name one with --out.`);
  return dir;
}
