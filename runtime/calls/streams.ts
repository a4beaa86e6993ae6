/** Async generators across processes. Each value is asked for by a call, so the reader sets the pace. */

/** No method can have these names by accident. */
const NEXT = "stream:next";
const RETURN = "stream:return";

/** A reader that died never ends its stream, so past this many the one that was read longest ago is ended. */
const MAX_OPEN_STREAMS = 10_000;

/** What a call to an async generator returns. */
interface Stream {
  readonly "fgrpo:stream": string;
}

export function isStream(value: unknown): value is Stream {
  return typeof value === "object" && value !== null && "fgrpo:stream" in value;
}

/** The reader's side. */
export async function* pullAll(
  { "fgrpo:stream": id }: Stream,
  call: (method: string, args: unknown[], isLast: boolean) => Promise<unknown>,
): AsyncGenerator<unknown> {
  let next: IteratorResult<unknown> | undefined;
  try {
    while (!(next = await call(NEXT, [id], false) as IteratorResult<unknown>).done) yield next.value;
  } finally {
    if (!next?.done) call(RETURN, [id], true).catch(() => {});
  }
}

/** The actor's side. */
export class OpenStreams {
  readonly #open = new Map<string, AsyncIterator<unknown>>();

  /** A method's result, or in place of an async iterable the stream of its values. */
  offer(result: unknown): unknown {
    if (typeof result !== "object" || result === null || !(Symbol.asyncIterator in result)) return result;
    if (this.#open.size === MAX_OPEN_STREAMS) this.#return(this.#open.keys().next().value!).catch(() => {});
    const id = crypto.randomUUID();
    this.#open.set(id, (result as AsyncIterable<unknown>)[Symbol.asyncIterator]());
    return { "fgrpo:stream": id } satisfies Stream;
  }

  /** The function behind one of a reader's calls, if `name` is one. */
  method(name: string): ((id: string) => Promise<unknown>) | undefined {
    return name === NEXT ? (id) => this.#next(id) : name === RETURN ? (id) => this.#return(id) : undefined;
  }

  async #next(id: string): Promise<IteratorResult<unknown>> {
    const iterator = this.#open.get(id);
    if (!iterator) throw new Error("The stream is gone: its actor has restarted, or has too many open.");
    this.#open.delete(id);
    const { done, value } = await iterator.next();
    if (done) return { done, value: undefined };
    this.#open.set(id, iterator);
    return { value };
  }

  async #return(id: string): Promise<void> {
    const iterator = this.#open.get(id);
    this.#open.delete(id);
    await iterator?.return?.();
  }
}
