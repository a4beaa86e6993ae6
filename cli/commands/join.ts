import type { Command } from "commander";
import { interruption } from "../../base/abort.ts";
import { InputError } from "../../base/errors.ts";
import { natsUrl } from "../../configs/schema/cluster.ts";
import { join, type JoinOptions } from "../../coordinator/cluster/join.ts";
import { findToken } from "../../coordinator/cluster/token.ts";
import { backendOption, deviceOption, wholeNumber, withCredentialOptions } from "../options.ts";

interface Options extends Pick<JoinOptions, "name" | "backend" | "device" | "threads" | "model"> {
  readonly nats: string;
  readonly tokenFile?: string;
  readonly ca?: string;
  readonly patience: number;
}

export function define(command: Command): void {
  withCredentialOptions(command.requiredOption("--nats <url>", "the run's NATS server; several with commas"))
    .option("--name <name>", "the run's cluster.name", "fgrpo")
    .addOption(backendOption().default(undefined, "the run's"))
    .addOption(deviceOption())
    .option("--threads <n>", "threads on the cpu back end (default: one a core)", wholeNumber)
    .option("--model <dir>", "this host's copy of the base model or encoder (default: the run's)")
    .option(
      "--patience <seconds>",
      "how long to wait for a coordinator that has yet to start, or is out of reach",
      wholeNumber,
      300,
    )
    .action(async ({ nats, tokenFile, ca, patience, ...options }: Options) => {
      const token = await findToken(tokenFile);
      using interrupt = interruption();
      await join({
        ...options,
        nats: { servers: nats.split(",").map(checkUrl), token, ca },
        patienceSeconds: patience,
        signal: interrupt.signal,
        notice: console.error,
      });
    });
}

/** Not a commander parser, whose message would repeat a secret in the URL. */
function checkUrl(text: string): string {
  const { data, error } = natsUrl.safeParse(text.trim());
  if (error) throw new InputError(`--nats ${error.issues[0].message}.`);
  return data;
}
