import { type Command, InvalidArgumentError, Option } from "commander";
import { interruption } from "../../base/abort.ts";
import { compare, type CompareOptions } from "../../experiments/compare.ts";
import { METHODS } from "../../experiments/methods.ts";
import { ABLATIONS } from "../../experiments/sweeps.ts";
import { resultsToText } from "../../experiments/tables.ts";
import { terminalObserver } from "../../monitoring/terminal.ts";
import { repeatable, setOption } from "../options.ts";

interface Options extends CompareOptions {
  readonly set?: string[];
  readonly sweep?: string[];
  readonly json?: boolean;
}

export function define(command: Command): void {
  command
    .argument("[config]", "a TOML file; without it, the built-in demo")
    .addOption(setOption())
    .option("--out <dir>", "the comparison's folder", "runs/compare")
    .option("--resume", "reuse what the folder holds, and run only what is missing")
    .option(
      "--methods <names>",
      `among ${[...METHODS.keys()].join(", ")} (default: all that apply)`,
      parseList,
    )
    .option("--seeds <numbers>", "such as 1,2,3 (default: the config's seed)", parseSeeds)
    .addOption(repeatable("--sweep <name>", `vary F-GRPO: ${[...ABLATIONS.keys()].join(", ")} or KEY=A,B`))
    .addOption(repeatable("--predictions <NAME=FILE>", "add an outside ranker's predictions or TREC run"))
    .option("--allow-missing", "count an example that such a file leaves out as a miss")
    .option("--against <method>", "the row that differences are taken from (default: f-grpo, or the last)")
    .addOption(
      new Option("--resample <unit>", "what the bootstrap draws (default: users, where ids are USER:NUMBER)")
        .choices(["examples", "users"]),
    )
    .option("--json", "print results.json in place of the tables")
    .action(async (config: string | undefined, { set, sweep, json, ...options }: Options) => {
      using interrupt = interruption();
      const progress = {
        log: console.error,
        observers: () => [terminalObserver()],
        signal: interrupt.signal,
      };
      const results = await compare({ ...options, ...progress, config, overrides: set, sweeps: sweep });
      console.log(json ? JSON.stringify(results) : resultsToText(results));
      console.error(
        `\nThe tables are in ${options.out}, as report.html, results.md, results.csv and results.json.`,
      );
    });
}

function parseList(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.toLowerCase().split(/[\s,]+/).filter(Boolean)];
}

function parseSeeds(text: string, earlier: number[] = []): number[] {
  const seeds = parseList(text);
  if (seeds.length === 0 || seeds.some((seed) => !/^\d{1,15}$/.test(seed))) {
    throw new InvalidArgumentError("Give whole numbers, such as 1,2,3.");
  }
  return [...earlier, ...seeds.map(Number)];
}
