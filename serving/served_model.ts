import { messageOf } from "../base/errors.ts";
import { Mutex } from "../runtime/mutex.ts";
import type { Ranked } from "./answer.ts";
import type { ModelInfo } from "./ranker.ts";
import type { RankRequest } from "./request.ts";
import type { RankerThread } from "./thread.ts";

/** A server's model, which can be replaced while requests arrive. */
export class ServedModel implements AsyncDisposable {
  /** Why the latest reload failed, if it did. */
  reloadError?: string;
  readonly #death = new AbortController();
  readonly #changes = new Mutex();
  #thread: RankerThread;
  #earlierBatches = 0;
  #isClosed = false;
  #waitingReload?: Promise<void>;

  private constructor(thread: RankerThread, private readonly open: () => Promise<RankerThread>) {
    this.#thread = this.#watched(thread);
  }

  static async load(open: () => Promise<RankerThread>): Promise<ServedModel> {
    return new ServedModel(await open(), open);
  }

  get info(): ModelInfo {
    return this.#thread.info;
  }

  /** How many batches it and its predecessors have been given. */
  get batches(): number {
    return this.#earlierBatches + this.#thread.batches;
  }

  /** Aborts if the thread of the current model dies. */
  get died(): AbortSignal {
    return this.#death.signal;
  }

  rank(request: RankRequest, signal: AbortSignal): Promise<Ranked> {
    return this.#thread.rank(request, signal);
  }

  /**
   * Opens the model again. The old one answers until then, and stays if that fails. Calls made during a reload share
   * one more after it, since the files may have changed again.
   */
  reload(): Promise<void> {
    if (this.#isClosed) return Promise.reject(new Error("The server is stopping."));
    return this.#waitingReload ??= this.#changes.run(() => {
      this.#waitingReload = undefined;
      return this.#replace();
    }).catch((error) => {
      this.reloadError = messageOf(error);
      throw error;
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    return this.#changes.run(() => this.#thread[Symbol.asyncDispose]());
  }

  async #replace(): Promise<void> {
    const [old, next] = [this.#thread, await this.open()];
    this.#thread = this.#watched(next);
    this.reloadError = undefined;
    this.#earlierBatches += old.batches;
    await old[Symbol.asyncDispose]();
  }

  #watched(thread: RankerThread): RankerThread {
    thread.died.addEventListener(
      "abort",
      () => thread === this.#thread && this.#death.abort(thread.died.reason),
    );
    return thread;
  }
}
