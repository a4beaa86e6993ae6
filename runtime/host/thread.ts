import { Subscriber } from "../broadcast/receive.ts";
import { broadcast } from "../broadcast/send.ts";
import type { Edition, Stamp } from "../broadcast/versioned_blob.ts";
import { Batch } from "../calls/batch.ts";
import type { Executor, Job } from "../calls/executor.ts";
import { type Failure, type Outcome, toFailure } from "../failure.ts";
import { Link } from "../nats/link.ts";
import { Presence } from "../presence.ts";
import { within } from "../time.ts";
import { Post } from "../transport.ts";
import { sweep } from "./garbage.ts";
import { type Brief, DISPOSE_MS, type FromWorker, type Request, type ToWorker } from "./messages.ts";

/** Connects to NATS, starts the actor in a Worker, and stands between the two. */
export class ActorThread implements Executor {
  readonly #worker = new Worker(new URL("./worker.ts", import.meta.url), { type: "module" });
  readonly #outbox = new Batch<ToWorker>((messages) => this.#worker.postMessage(messages));
  readonly #jobs = new Map<number, (outcome: Outcome) => void>();
  readonly #subscribers = new Map<string, Subscriber>();
  readonly #disposed = Promise.withResolvers<void>();
  readonly #post: Post;
  readonly #presence: Presence;
  #ready = false;
  #count = 0;

  private constructor(private readonly brief: Brief, private readonly link: Link) {
    this.#post = new Post(link);
    this.#presence = new Presence(brief.identity, this.#post);
    this.#worker.onmessage = ({ data }: MessageEvent<FromWorker>) => this.#receive(data);
    this.#worker.onerror = (event) => {
      event.preventDefault();
      this.#fail({ name: "Error", message: event.message, stack: `at ${event.filename}:${event.lineno}` });
    };
    this.#outbox.add({ kind: "start", brief, parcels: this.#post.subjects });
  }

  static async start(brief: Brief): Promise<ActorThread> {
    return new ActorThread(brief, await Link.open(brief.link, { patient: true }));
  }

  run(method: string, args: Uint8Array): Job {
    const id = ++this.#count;
    const outcome = new Promise<Outcome>((resolve) => this.#jobs.set(id, resolve));
    this.#outbox.add({ kind: "run", id, method, args });
    return { outcome, cancel: () => this.#outbox.add({ kind: "cancel", id }) };
  }

  /** Finishes or hands back the work in hand, and ends the process. */
  async leave(graceMs: number): Promise<never> {
    if (await this.#presence.leave(graceMs) && this.#ready) {
      this.#outbox.add({ kind: "dispose" });
      await within(DISPOSE_MS, this.#disposed.promise);
    }
    return await this.#exit(0);
  }

  #receive(message: FromWorker): unknown {
    switch (message.kind) {
      case "outcome":
        this.#jobs.get(message.id)?.({ result: message.result, failure: message.failure });
        return this.#jobs.delete(message.id);
      case "ready":
        this.#ready = true;
        return this.#presence.serve(this, this.brief.concurrency);
      case "report":
        return this.#presence.update({ report: message.report });
      case "subscribe":
        return this.#subscriber(message.topic);
      case "hold":
        return this.#post.hold(message.bytes, message.subject);
      case "take":
      case "broadcast":
        return this.#answer(message.id, message);
      case "disposed":
        return this.#disposed.resolve();
      case "failed":
        return this.#fail(message.failure);
      case "exit":
        return this.#exit(message.code);
    }
  }

  #subscriber(topic: string): Subscriber {
    if (!this.#subscribers.has(topic)) this.#subscribers.set(topic, new Subscriber(this.link, topic));
    return this.#subscribers.get(topic)!;
  }

  async #answer(id: number, request: Request): Promise<void> {
    try {
      const value: Edition | Stamp | undefined = request.kind === "take"
        ? await this.#subscriber(request.topic).take(request.version, request.options)
        : await broadcast(this.link, request.topic, request.version, request.bytes);
      const moved = value && request.kind === "take" ? [(value as Edition).bytes.buffer as ArrayBuffer] : [];
      this.#worker.postMessage([{ kind: "answer", id, value }] satisfies ToWorker[], moved);
      sweep();
    } catch (error) {
      this.#outbox.add({ kind: "answer", id, failure: toFailure(error) });
    }
  }

  #fail(failure: Failure): Promise<never> {
    this.#presence.update({ failure });
    return this.#exit(1);
  }

  async #exit(code: number): Promise<never> {
    // Replies that are ready leave in the next turn of the event loop.
    await new Promise((resolve) => setTimeout(resolve));
    await this.link[Symbol.asyncDispose]();
    Deno.exit(code);
  }
}
