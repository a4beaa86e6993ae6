/** Small enough that a batch fits one NATS message, and that its receiver can start while the next is gathered. */
const MOST_ITEMS = 256;
const MOST_BYTES = 128 * 1024;

/** Collects the items that are added in one tick into one message, since messages cost far more than items. */
export class Batch<T> {
  #items: T[] = [];
  #bytes = 0;

  constructor(
    private readonly send: (items: T[]) => void,
    private readonly schedule: (flush: () => void) => void = (flush) => queueMicrotask(flush),
  ) {}

  add(item: T, bytes = 0): void {
    if (this.#bytes + bytes > MOST_BYTES) this.flush();
    if (this.#items.length === 0) this.schedule(() => this.flush());
    this.#items.push(item);
    this.#bytes += bytes;
    if (this.#items.length >= MOST_ITEMS) this.flush();
  }

  flush(): void {
    const items = this.#items;
    this.#items = [];
    this.#bytes = 0;
    if (items.length > 0) this.send(items);
  }
}
