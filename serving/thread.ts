import { Worker } from "node:worker_threads";
import { InputError, messageOf } from "../base/errors.ts";
import type { Ranked } from "./answer.ts";
import { Batcher } from "./batcher.ts";
import type { ModelInfo } from "./ranker.ts";
import type { RankRequest } from "./request.ts";
import type { Result, WorkerOptions } from "./worker.ts";

/** A model in a thread of its own, so that this one stays free. Calls may overlap, and are then batched. */
export class RankerThread implements AsyncDisposable {
  readonly #batcher: Batcher<RankRequest, Result<Ranked>>;
  #closed?: Promise<void>;

  private constructor(readonly info: ModelInfo, private readonly worker: WorkerClient, batchSize: number) {
    this.#batcher = new Batcher(batchSize, (requests) => worker.call(requests));
  }

  static async load(options: WorkerOptions, batchSize?: number): Promise<RankerThread> {
    const worker = new WorkerClient(options);
    try {
      const info = await worker.next<ModelInfo>();
      return new RankerThread(info, worker, batchSize ?? info.batchSize);
    } catch (error) {
      await worker.end();
      throw error;
    }
  }

  /** Aborts if the thread dies. */
  get died(): AbortSignal {
    return this.worker.died;
  }

  /** How many batches the model has been given. */
  get batches(): number {
    return this.#batcher.batches;
  }

  /** @throws InputError if the model cannot take the example. */
  async rank(request: RankRequest, signal?: AbortSignal): Promise<Ranked> {
    if (this.#closed) throw new Error("This ranker has been closed.");
    return unwrap(await this.#batcher.add(request, signal));
  }

  /** Answers the calls that have been made, and frees the model. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#closed ??= this.#close();
  }

  async #close(): Promise<void> {
    await this.#batcher.idle();
    try {
      if (!this.died.aborted) await this.worker.call("close");
    } finally {
      await this.worker.end();
    }
  }
}

/** Calls the worker, one message at a time. It keeps the process alive only while a reply is pending. */
class WorkerClient {
  readonly #worker: Worker;
  readonly #death = new AbortController();
  #reply = Promise.withResolvers<Result<unknown>>();

  constructor(options: WorkerOptions) {
    this.#worker = new Worker(new URL("./worker.ts", import.meta.url), { workerData: options })
      .on("message", (result) => this.#reply.resolve(result))
      .on("error", (error) => this.#die(messageOf(error)))
      .on("exit", (code) => this.#die(`it exited with code ${code}`));
  }

  get died(): AbortSignal {
    return this.#death.signal;
  }

  call<T>(message: readonly RankRequest[] | "close"): Promise<T> {
    this.#worker.postMessage(message);
    return this.next();
  }

  async next<T>(): Promise<T> {
    this.died.throwIfAborted();
    this.#reply = Promise.withResolvers();
    this.#worker.ref();
    return unwrap(await this.#reply.promise.finally(() => this.#worker.unref())) as T;
  }

  async end(): Promise<void> {
    this.#worker.ref();
    await this.#worker.terminate();
  }

  #die(cause: string): void {
    const failure = `The model's thread ended: ${cause}`;
    this.#death.abort(new Error(failure));
    this.#reply.resolve({ failure, isInputError: false });
  }
}

function unwrap<T>(result: Result<T>): T {
  if ("value" in result) return result.value;
  throw result.isInputError ? new InputError(result.failure) : new Error(result.failure);
}
