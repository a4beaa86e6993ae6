import { type Command, Option } from "commander";
import { InputError } from "../../base/errors.ts";
import type { BackendOptions } from "../../compute/open.ts";
import { evaluateFile, type Subject } from "../../experiments/evaluate.ts";
import { metricsToText } from "../../experiments/tables.ts";
import {
  backendOption,
  catalogueOption,
  deviceOption,
  encodingOption,
  precisionOption,
  wholeNumber,
} from "../options.ts";

interface Options extends BackendOptions {
  readonly data: string;
  readonly model?: string;
  readonly predictions?: string;
  readonly top?: number;
  readonly catalogue?: boolean;
  readonly allowMissing?: boolean;
  readonly encoding?: string;
  readonly json?: boolean;
}

export function define(command: Command): void {
  command
    .requiredOption("--data <file>", "labelled examples")
    .addOption(
      new Option("--model <dir>", "a model, measured as it answers, unrepaired").conflicts("predictions"),
    )
    .option("--predictions <file>", '{"id", "ranking"} lines, a TREC run, or the results of rank_llm')
    .option("--top <k>", "measure rankings of K: a model's are completed, and all are cut", wholeNumber)
    .addOption(catalogueOption())
    .option("--allow-missing", "count an example without a prediction as a miss")
    .option("--json", "print one object of fractions")
    .addOption(backendOption())
    .addOption(deviceOption())
    .addOption(precisionOption())
    .addOption(encodingOption())
    .action(async (options: Options) => {
      const warn = (message: string): void => console.error(`warning: ${message}`);
      const metrics = await evaluateFile(options.data, subjectOf(options), { ...options, warn });
      console.log(options.json ? JSON.stringify(metrics) : metricsToText(metrics));
    });
}

function subjectOf({ model, predictions, backend, device, precision }: Options): Subject {
  if (model !== undefined) return { model, backend, device, precision };
  if (predictions !== undefined) return { predictions };
  throw new InputError("Nothing to evaluate. Give --model DIR or --predictions FILE.");
}
