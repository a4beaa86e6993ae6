import type { Command } from "commander";
import { type RemoteOptions, RemoteRun } from "../../coordinator/cluster/remote.ts";
import { statusText } from "../../monitoring/run_text.ts";
import { wholeNumber, withCredentialOptions, withRemoteOptions } from "../options.ts";

export function define(command: Command): void {
  withCredentialOptions(withRemoteOptions(command))
    .argument("<n>", "how many rollout actors the coordinator's host should run", wholeNumber)
    .action(async (actors: number, options: RemoteOptions) => {
      using run = await RemoteRun.find(options);
      console.log(statusText(await run.scale(actors)));
    });
}
