import { readFile, rm } from "node:fs/promises";
import { writeAtomically, writeJson } from "../../base/files.ts";
import { stamp } from "../../base/formats.ts";
import type { RunStatus } from "../../monitoring/events.ts";
import type { Plan } from "../plan.ts";
import type { RunPaths } from "./run_folder.ts";

/** cluster.json: where a run listens. It says where the token is, and never holds it. */
export interface RunEndpoints {
  /** The coordinator's gRPC address. */
  readonly address: string;
  readonly pid: number;
  readonly nats: readonly string[];
  /** Without its token. */
  readonly dashboard?: string;
  readonly tls?: { readonly ca?: string };
  readonly tokenFile?: string;
  /** The last status of a run that has finished. */
  readonly final?: RunStatus;
}

/** Leaves what `status` and `scale` need in the run's folder. */
export async function writeEndpoints(
  paths: RunPaths,
  { config, access }: Plan,
  listening: Pick<RunEndpoints, "address" | "nats" | "dashboard" | "final">,
): Promise<void> {
  if (access.generated) await writeAtomically(paths.token, access.token + "\n", 0o600);
  else if (config.cluster.token_file !== paths.token) await rm(paths.token, { force: true });
  if (listening.dashboard) await writeAtomically(paths.dashboard, listening.dashboard + "\n", 0o600);
  const endpoints: RunEndpoints = {
    pid: Deno.pid,
    tls: access.credentials.tls,
    tokenFile: access.generated ? paths.token : config.cluster.token_file,
    ...listening,
    dashboard: listening.dashboard?.split("?")[0],
  };
  await writeJson(paths.cluster, { ...stamp("cluster"), ...endpoints });
}

/** The address of the run's latest dashboard, with its token, for a user who may read it. */
export async function readDashboard(paths: RunPaths): Promise<URL | undefined> {
  return URL.parse(await readFile(paths.dashboard, "utf8").catch(() => "")) ?? undefined;
}
