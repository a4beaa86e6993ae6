import process from "node:process";
import { existsSync } from "node:fs";
import { InputError, messageOf } from "../../base/errors.ts";
import type { RunStatus } from "../../monitoring/events.ts";
import { Coordinator, type Status } from "../../proto/coordinator_pb.ts";
import type { RunStage } from "../../ranking/stages.ts";
import { connectGrpc, type GrpcClient, GrpcError, GrpcStatus } from "../../runtime/grpc/client.ts";
import { readStored } from "../../storage/stored.ts";
import { readDashboard, type RunEndpoints } from "../storage/endpoints.ts";
import { holdsRun, recentRuns, resumeCommand, runPaths, RUNS } from "../storage/run_folder.ts";
import { findToken } from "./token.ts";

const ANSWER_MS = 15_000;

/** Which run to talk to. With neither `run` nor `address`, the latest under ./runs, preferring one that is going on. */
export interface RemoteOptions {
  readonly run?: string;
  readonly address?: string;
  /** Default: the file that the run's folder names, else `FGRPO_TOKEN`. */
  readonly tokenFile?: string;
  readonly tls?: boolean;
  readonly ca?: string;
}

interface Target extends Partial<RunEndpoints> {
  readonly address: string;
  readonly dir?: string;
}

/** A run's coordinator, from another process. */
export class RemoteRun implements Disposable {
  readonly #target: Target;
  readonly #client: GrpcClient<typeof Coordinator>;

  /** @throws InputError if there is no such run, or the address is malformed. */
  static async find(options: RemoteOptions): Promise<RemoteRun> {
    const target: Target = options.address === undefined
      ? await readTarget(options.run ?? await latestRun())
      : { address: options.address };
    const { ca, tls } = options;
    const known = target.tokenFile !== undefined && !target.final && isReadable(target.tokenFile)
      ? target.tokenFile
      : undefined;
    return new RemoteRun(
      { ...target, tls: ca || tls ? { ca } : target.tls },
      await findToken(options.tokenFile ?? known),
    );
  }

  private constructor(target: Target, token?: string) {
    this.#target = target;
    this.#client = connectGrpc(Coordinator, { address: target.address, token, tls: target.tls });
  }

  async status(): Promise<RunStatus> {
    if (this.#target.final) return this.#target.final;
    return this.#read(
      await this.#client.getStatus({}, { timeoutMs: ANSWER_MS }).catch((error) => this.#fail(error)),
    );
  }

  /** The dashboard's address with its token, if it is served and this user may read it. */
  async dashboard(): Promise<URL | undefined> {
    const { dir, dashboard, final } = this.#target;
    return dir !== undefined && dashboard && !final ? await readDashboard(runPaths(dir)) : undefined;
  }

  /** The status about once a second, until the run ends. */
  async *watch(): AsyncGenerator<RunStatus> {
    let last = await this.status();
    if (last.stage === "done") return yield last;
    try {
      for await (const status of this.#client.watchStatus({})) yield last = this.#read(status);
    } catch (error) {
      if (last.stage !== "done") this.#fail(error);
    }
    if (last.stage !== "done") throw new Error(`The run stopped at ${last.stage} step ${last.step}.`);
  }

  /** Resolves when the actors are up, or gone. */
  async scale(actors: number): Promise<RunStatus> {
    if ((await this.status()).stage === "done") {
      throw new InputError("The run has finished, so there is nothing to scale.");
    }
    return this.#read(await this.#client.scale({ actors }).catch((error) => this.#fail(error)));
  }

  [Symbol.dispose](): void {
    this.#client[Symbol.dispose]();
  }

  #read({ $typeName: _, $unknown: __, actors, ...status }: Status): RunStatus {
    // Another run may have taken the port of one that was killed.
    if (this.#target.pid !== undefined && status.pid !== this.#target.pid) throw this.#notRunning();
    return {
      ...status,
      stage: status.stage as RunStage,
      actors: actors.map(({ $typeName: _, $unknown: __, ...actor }) => actor),
    };
  }

  #fail(error: unknown): never {
    const { address, dir } = this.#target;
    const code = error instanceof GrpcError ? error.code : undefined;
    if (code === GrpcStatus.INVALID_ARGUMENT) throw new InputError(messageOf(error));
    if (code === GrpcStatus.UNAUTHENTICATED) {
      throw new InputError(
        `The run at ${address} needs its token. Put it in FGRPO_TOKEN, name its file with --token-file, or use --run.`,
      );
    }
    if (code === GrpcStatus.DEADLINE_EXCEEDED) {
      throw new Error(`The run at ${address} did not answer in ${ANSWER_MS / 1000} s.`);
    }
    if (code !== GrpcStatus.UNAVAILABLE) throw error;
    if (dir !== undefined) throw this.#notRunning();
    throw new Error(`No run answers at ${address}. Check the address, and add --ca if the run uses TLS.`, {
      cause: error,
    });
  }

  #notRunning(): Error {
    const { dir = "", address } = this.#target;
    return new Error(
      `The run in ${dir} does not answer at ${address}. If it has stopped: ${resumeCommand(dir)}`,
    );
  }
}

async function readTarget(dir: string): Promise<Target> {
  if (!holdsRun(dir)) {
    throw new InputError(`${dir} holds no run. Name the folder that \`cluster --out\` was given.`);
  }
  const paths = runPaths(dir);
  const endpoints = await readStored<RunEndpoints>("cluster", paths.cluster);
  if (!endpoints) throw new Error(`The run in ${dir} does not answer yet. Try again in a moment.`);
  // The folder may be reached by another path than the launcher's.
  return { ...endpoints, dir, ...(existsSync(paths.token) && { tokenFile: paths.token }) };
}

async function latestRun(): Promise<string> {
  const dirs = await recentRuns();
  if (dirs.length === 0) {
    throw new InputError(`There is no run in ./${RUNS}. Name one with --run or --address.`);
  }
  for (const dir of dirs) {
    const endpoints = await readStored<RunEndpoints>("cluster", runPaths(dir).cluster).catch(() => undefined);
    if (endpoints && !endpoints.final && isRunning(endpoints.pid)) return dir;
  }
  return dirs[0];
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** Another user may read the status on loopback, but not the token. */
function isReadable(path: string): boolean {
  try {
    Deno.openSync(path).close();
    return true;
  } catch {
    return false;
  }
}
