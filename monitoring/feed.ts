import type { ServerResponse } from "node:http";

const INTERVAL_MS = 1000;

/** Sends the latest view to every open page, as server-sent events. While no page is open, it does nothing. */
export class Feed {
  readonly #viewers = new Set<ServerResponse>();
  #timer?: ReturnType<typeof setInterval>;

  /** `render` gives one line of text, or nothing if there is nothing to show. */
  constructor(private readonly render: () => string | undefined) {}

  add(viewer: ServerResponse): void {
    viewer.writeHead(200, { "content-type": "text/event-stream", "x-accel-buffering": "no" });
    viewer.write(":\n\n");
    viewer.on("close", () => this.#remove(viewer));
    this.#viewers.add(viewer);
    this.#timer ??= setInterval(() => this.#send(), INTERVAL_MS);
  }

  /** Gives each page the last view. */
  end(): void {
    const event = this.#viewers.size > 0 ? this.#event() : "";
    for (const viewer of this.#viewers) this.#remove(viewer.end(event));
  }

  /** Each view is whole, so a page that is slow to read just misses some, and nothing queues for it. */
  #send(): void {
    const ready = [...this.#viewers].filter((viewer) => !viewer.writableNeedDrain);
    const event = ready.length > 0 ? this.#event() : "";
    for (const viewer of ready) viewer.write(event);
  }

  #event(): string {
    const text = this.render();
    return text === undefined ? "" : `data: ${text}\n\n`;
  }

  #remove(viewer: ServerResponse): void {
    this.#viewers.delete(viewer);
    if (this.#viewers.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
