import { within } from "./time.ts";

/** An event emitter whose subscriptions are disposable. */
export class Events<T = void> {
  readonly #listeners = new Set<(event: T) => void>();

  /** Calls `listener` for each event, until the result is disposed. */
  on(listener: (event: T) => void): Disposable {
    this.#listeners.add(listener);
    return { [Symbol.dispose]: () => void this.#listeners.delete(listener) };
  }

  emit(event: T): void {
    for (const listener of [...this.#listeners]) listener(event);
  }

  /** Waits for the next event, or for `ms` if none comes. */
  async next(ms: number): Promise<void> {
    const event = Promise.withResolvers<T>();
    using _listener = this.on(event.resolve);
    await within(ms, event.promise);
  }
}
