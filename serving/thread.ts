import { Worker } from "node:worker_threads";
import { InputError, messageOf } from "../base/errors.ts";
import type { BackendOptions } from "../compute/open.ts";
import type { Ranked } from "./answer.ts";
import { Batcher } from "./batcher.ts";
import type { ModelInfo } from "./ranker.ts";
import type { RankRequest } from "./request.ts";
import type { Brief, Outcome } from "./worker.ts";

/** A model in a thread of its own, so that this one stays free. Calls may overlap, and are then batched. */
export class RankerThread implements AsyncDisposable {
  readonly #batcher: Batcher<RankRequest, Outcome<Ranked>>;
  #closed?: Promise<void>;

  private constructor(readonly info: ModelInfo, private readonly link: Link, batchSize: number) {
    this.#batcher = new Batcher(batchSize, (requests) => link.ask(requests));
  }

  static async load(dir: string, options: BackendOptions, batchSize?: number): Promise<RankerThread> {
    const { backend, device, threads } = options;
    const link = new Link({ dir, options: { backend, device, threads } });
    try {
      const info = await link.next<ModelInfo>();
      return new RankerThread(info, link, batchSize ?? info.batchSize);
    } catch (error) {
      await link.end();
      throw error;
    }
  }

  /** Aborts if the thread dies. */
  get died(): AbortSignal {
    return this.link.died;
  }

  /** How many batches the model has been given. */
  get batches(): number {
    return this.#batcher.batches;
  }

  /** @throws InputError if the model cannot take the example. */
  async rank(request: RankRequest, signal?: AbortSignal): Promise<Ranked> {
    if (this.#closed) throw new Error("This ranker has been closed.");
    return valueOf(await this.#batcher.add(request, signal));
  }

  /** Answers the calls that have been made, and frees the model. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#closed ??= this.#close();
  }

  async #close(): Promise<void> {
    await this.#batcher.idle();
    try {
      if (!this.died.aborted) await this.link.ask("close");
    } finally {
      await this.link.end();
    }
  }
}

/** The way to the worker, one question at a time. It keeps the process alive only while an answer is due. */
class Link {
  readonly #worker: Worker;
  readonly #death = new AbortController();
  #due = Promise.withResolvers<Outcome<unknown>>();

  constructor(brief: Brief) {
    this.#worker = new Worker(new URL("./worker.ts", import.meta.url), { workerData: brief })
      .on("message", (outcome) => this.#due.resolve(outcome))
      .on("error", (error) => this.#die(messageOf(error)))
      .on("exit", (code) => this.#die(`it exited with code ${code}`));
  }

  get died(): AbortSignal {
    return this.#death.signal;
  }

  ask<T>(question: readonly RankRequest[] | "close"): Promise<T> {
    this.#worker.postMessage(question);
    return this.next();
  }

  async next<T>(): Promise<T> {
    this.died.throwIfAborted();
    this.#due = Promise.withResolvers();
    this.#worker.ref();
    return valueOf(await this.#due.promise.finally(() => this.#worker.unref())) as T;
  }

  async end(): Promise<void> {
    this.#worker.ref();
    await this.#worker.terminate();
  }

  #die(cause: string): void {
    const failure = `The model's thread ended: ${cause}`;
    this.#death.abort(new Error(failure));
    this.#due.resolve({ failure, byInput: false });
  }
}

function valueOf<T>(outcome: Outcome<T>): T {
  if ("value" in outcome) return outcome.value;
  throw outcome.byInput ? new InputError(outcome.failure) : new Error(outcome.failure);
}
