/** Something that happens, and those who want to know. */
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
  next(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer);
        this.#listeners.delete(finish);
        resolve();
      };
      const timer = setTimeout(finish, ms);
      this.#listeners.add(finish);
    });
  }
}
