import { setImmediate } from "node:timers/promises";
import { unlessAborted } from "../base/abort.ts";

interface Entry<Item, Result> extends PromiseWithResolvers<Result> {
  readonly item: Item;
}

/**
 * Runs one batch at a time, in order of arrival. A batch holds the items that arrived during the previous one,
 * so a single item waits for no timer, and batches grow with the load.
 */
export class Batcher<Item, Result> {
  batches = 0;
  readonly #waiting = new Set<Entry<Item, Result>>();
  #running?: Promise<void>;

  /** `run` gives a result for each item. */
  constructor(private readonly size: number, private readonly run: (items: Item[]) => Promise<Result[]>) {}

  /** An abort rejects at once, and the item is dropped unless its batch has begun. */
  async add(item: Item, signal?: AbortSignal): Promise<Result> {
    signal?.throwIfAborted();
    const entry = { item, ...Promise.withResolvers<Result>() };
    this.#waiting.add(entry);
    this.#running ??= this.#drain();
    if (!signal) return await entry.promise;
    return await unlessAborted(entry.promise, signal).finally(() => this.#waiting.delete(entry));
  }

  /** Resolves when nothing waits or runs. */
  async idle(): Promise<void> {
    await this.#running;
  }

  async #drain(): Promise<void> {
    // Items that arrive in the same turn of the event loop share the first batch.
    await setImmediate();
    while (this.#waiting.size > 0) await this.#runBatch(this.#waiting.values().take(this.size).toArray());
    this.#running = undefined;
  }

  async #runBatch(batch: readonly Entry<Item, Result>[]): Promise<void> {
    for (const entry of batch) this.#waiting.delete(entry);
    this.batches++;
    try {
      const results = await this.run(batch.map(({ item }) => item));
      batch.forEach(({ resolve }, index) => resolve(results[index]));
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
  }
}
