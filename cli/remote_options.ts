import { type Command, InvalidArgumentError, Option } from "commander";

/** Adds the options that say which run to talk to, as `RemoteRun.find` takes them. */
export function withRemoteOptions(command: Command): Command {
  return command
    .addOption(
      new Option("--run <dir>", "the run's folder (default: the latest in ./runs)").conflicts("address"),
    )
    .option("--address <host:port>", "the coordinator's gRPC address")
    .option("--tls", "with --address: the run uses TLS");
}

/** Adds the options that let a process into a run. A token never goes on the command line. */
export function withCredentialOptions(command: Command): Command {
  return command
    .option("--token-file <file>", "holds the run's token (default: the variable FGRPO_TOKEN)")
    .option("--ca <file>", "use TLS, and trust this PEM authority");
}

export function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("It must be a whole number from 1.");
}
