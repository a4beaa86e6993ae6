import { setMaxListeners } from "node:events";
import type { RewardSettings } from "../configs/schema/method.ts";
import { Cluster } from "../runtime/mod.ts";
import { within } from "../runtime/time.ts";
import { RewardClient } from "./client.ts";
import { RewardProcess } from "./process.ts";
import { Results, type ResultsFile } from "./results.ts";
import type { ResponderSpec } from "./reward.ts";

/** Calls in flight may have been paid for, so they get this long to be stored before their process is ended. */
const LAST_CALLS_MS = 3000;

export interface ConnectionOptions {
  /** Default: results are kept in memory alone. */
  readonly results?: ResultsFile;
  readonly signal?: AbortSignal;
  /** Told of the first failures. A message may have several lines. */
  warn?(message: string): void;
}

/** A custom reward's clients and processes. They have a NATS server of their own, so a run and `score` are alike. */
export class Connections implements AsyncDisposable {
  readonly results: Results;
  /** Aborts with the caller's signal, and on disposal. */
  readonly signal: AbortSignal;
  readonly #closing = new AbortController();
  readonly #open: { process: RewardProcess; client: Pick<RewardClient<unknown, unknown>, "isUp"> }[] = [];
  #cluster?: Cluster;

  constructor(private readonly settings: RewardSettings, private readonly options: ConnectionOptions) {
    this.results = new Results(options.results?.path, options.results?.by ?? "");
    this.signal = AbortSignal.any([this.#closing.signal, ...options.signal ? [options.signal] : []]);
    setMaxListeners(0, this.signal);
  }

  readonly connect = async <Request, Reply>(spec: ResponderSpec): Promise<RewardClient<Request, Reply>> => {
    const { settings, results, signal, options: { warn = () => {} } } = this;
    const process = new RewardProcess(
      this.#cluster ??= await Cluster.start(),
      [spec, results.path],
      settings,
      signal,
    );
    await process.start();
    results.refresh();
    const client = new RewardClient<Request, Reply>(spec, process, { settings, results, signal, warn });
    this.#open.push({ process, client });
    return client;
  };

  async isUp(): Promise<boolean> {
    return (await Promise.all(this.#open.map(({ client }) => client.isUp()))).every(Boolean);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#closing.abort(new Error("The reward was closed."));
    await within(LAST_CALLS_MS, Promise.all(this.#open.map(({ process }) => process.idle())));
    await this.#cluster?.[Symbol.asyncDispose]();
  }
}
