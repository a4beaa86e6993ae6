import { type Command, InvalidArgumentError, Option } from "commander";
import { backendName, type Device, device, precision } from "../configs/schema/compute.ts";
import type { LogFlags } from "../data/user_log.ts";

/** An option that may be given several times. Its value is the list. */
export function repeatable(flags: string, description: string): Option {
  return new Option(flags, `${description}; may be repeated`)
    .argParser((value: string, earlier: string[] = []) => [...earlier, value]);
}

export function setOption(): Option {
  return repeatable("--set <KEY=VALUE>", "override a config key");
}

export function encodingOption(): Option {
  return new Option(
    "--encoding <name>",
    "the encoding of input without a byte-order mark, such as windows-1252 (default: utf-8)",
  );
}

/** Adds the options that may differ from one export of a log to the next. */
export function logOptions(command: Command): Command {
  return command
    .option("--items <file>", "a table of item ids, titles and any other columns to keep")
    .addOption(encodingOption())
    .option(
      "--separator <text>",
      "what separates cells, such as ';' or tab",
      (text) => text === "tab" || text === "\\t" ? "\t" : text,
    )
    .option("--quotes <kind>", "how quotes within a cell are written: double (default), backslash or none")
    .option("--items-encoding <name>", "the encoding of the table of items (default: as --encoding)")
    .option("--items-quotes <kind>", "its quotes (default: as --quotes)")
    .option("--date-order <order>", "dmy, mdy or ymd, for dates such as 01/02/2024")
    .addOption(repeatable("--zone <NAME=OFFSET>", "what CST, BST or IST stands for, such as CST=+08:00"));
}

/** Picks those out of a command's options. */
export function logFlagsIn(options: LogFlags): LogFlags {
  const { items, itemsEncoding, itemsQuotes, encoding, separator, quotes, dateOrder, zone, where } = options;
  return { items, itemsEncoding, itemsQuotes, encoding, separator, quotes, dateOrder, zone, where };
}

export function backendOption(): Option {
  return new Option("--backend <name>", "what runs the model").choices(backendName.options).default("cpu");
}

export function precisionOption(): Option {
  return new Option("--precision <name>", "what large matmuls round to (default: float32)").choices(
    precision.options,
  );
}

export function deviceOption(): Option {
  return new Option("--device <index>", 'the GPU to use, or "cpu"').argParser((text: string): Device => {
    const parsed = device.safeParse(/^\d+$/.test(text) ? Number(text) : text);
    if (!parsed.success) throw new InvalidArgumentError('Give a GPU\'s index, or "cpu".');
    return parsed.data;
  });
}

export function catalogueOption(): Option {
  return new Option("--catalogue", "ignore the pools, and rank from the whole catalogue");
}

/** Adds the options that say which run to talk to, as `RemoteRun.find` takes them. */
export function withRemoteOptions(command: Command): Command {
  return command
    .addOption(
      new Option("--run <dir>", "the run's folder (default: the latest in ./runs)").conflicts("address"),
    )
    .option("--address <host:port>", "the coordinator's gRPC address")
    .option("--tls", "with --address: the run uses TLS");
}

/** Adds the options for a run's credentials. A token never goes on the command line. */
export function withCredentialOptions(command: Command): Command {
  return command
    .option("--token-file <file>", "holds the run's token (default: the variable FGRPO_TOKEN)")
    .option("--ca <file>", "use TLS, and trust this PEM authority");
}

export function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("It must be a whole number from 1 to 999,999,999.");
}
