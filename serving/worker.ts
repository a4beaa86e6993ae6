/** The thread that holds the model. It is given a batch only when it has answered the last. */
import { realpath } from "node:fs/promises";
import { parentPort, workerData } from "node:worker_threads";
import { InputError, messageOf } from "../base/errors.ts";
import type { BackendOptions } from "../compute/open.ts";
import { modelFingerprint, readModelFolder } from "../policy/model_folder.ts";
import type { Ranked } from "./answer.ts";
import { LocalRanker, type ModelInfo } from "./ranker.ts";
import type { RankRequest } from "./request.ts";

export interface WorkerOptions extends BackendOptions {
  readonly dir: string;
  /** Whether to identify the model, and to read all of its files at once, so that they may be replaced. */
  readonly isServed?: boolean;
}

/** A value or an error. An `Error` itself would lose its class between threads. */
export type Result<T> = { readonly value: T } | { readonly failure: string; readonly isInputError: boolean };

async function attempt<T>(work: () => T | Promise<T>): Promise<Result<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    return { failure: messageOf(error), isInputError: error instanceof InputError };
  }
}

/** An example that the model cannot take fails alone: a batch that fails is tried again in halves. */
async function rankEach(ranker: LocalRanker, requests: readonly RankRequest[]): Promise<Result<Ranked>[]> {
  const result = await attempt(() => ranker.rank(requests));
  if ("value" in result) return result.value.map((value) => ({ value }));
  if (requests.length === 1) return [result];
  const half = requests.length >> 1;
  return [
    ...await rankEach(ranker, requests.slice(0, half)),
    ...await rankEach(ranker, requests.slice(half)),
  ];
}

async function identify(given: string): Promise<Pick<ModelInfo, "path" | "fingerprint" | "loadedAt">> {
  const path = await realpath((await readModelFolder(given)).dir);
  return { path, fingerprint: await modelFingerprint(path), loadedAt: new Date().toISOString() };
}

async function start(options: WorkerOptions): Promise<ModelInfo> {
  const identity = options.isServed ? await identify(options.dir) : {};
  await using stack = new AsyncDisposableStack();
  const ranker = stack.use(await LocalRanker.load(identity.path ?? options.dir, options));
  if (options.isServed) await ranker.warmUp();
  stack.move();
  parentPort?.on("message", async (batch: readonly RankRequest[] | "close") => {
    const work = batch === "close" ? ranker[Symbol.asyncDispose]() : rankEach(ranker, batch);
    parentPort?.postMessage(await attempt<unknown>(() => work));
  });
  return { ...ranker.info, ...identity };
}

parentPort?.postMessage(await attempt(() => start(workerData)));
