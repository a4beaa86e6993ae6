import type { Command } from "commander";
import { type RemoteOptions, RemoteRun } from "../../coordinator/cluster/remote.ts";
import type { RunStatus } from "../../monitoring/events.ts";
import { progressLine, statusText } from "../../monitoring/run_text.ts";
import { withCredentialOptions, withRemoteOptions } from "../options.ts";

const CLEAR_SCREEN = "\x1b[H\x1b[J";

interface Options extends RemoteOptions {
  readonly json?: boolean;
  readonly watch?: boolean;
}

export function define(command: Command): void {
  withCredentialOptions(withRemoteOptions(command))
    .option("--json", "print one object, or with --watch one a line")
    .option("--watch", "keep printing until the run ends")
    .action(async (options: Options) => {
      using run = await RemoteRun.find(options);
      const statuses = options.watch ? run.watch() : [await run.status()];
      const dashboard = await run.dashboard();
      for await (const status of statuses) console.log(format(status, options, dashboard));
    });
}

function format(status: RunStatus, { json, watch }: Options, dashboard?: URL): string {
  if (json) return JSON.stringify(status);
  if (!watch) return statusText(status, dashboard);
  return Deno.stdout.isTerminal() ? CLEAR_SCREEN + statusText(status, dashboard) : progressLine(status);
}
