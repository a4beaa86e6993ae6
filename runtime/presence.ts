import type { ActorRecord } from "../proto/runtime_pb.ts";
import { Callee } from "./calls/callee.ts";
import type { Executor } from "./calls/executor.ts";
import type { Failure } from "./failure.ts";
import { Member } from "./pool/member.ts";
import { type Identity, publishRecord, recordOf, type State } from "./record.ts";
import { sleep } from "./time.ts";
import type { Post } from "./transport.ts";

const IDLE_POLL_MS = 20;

/** An actor as the cluster sees it: its heartbeats, and the calls and tasks that it takes. */
export class Presence implements Disposable {
  readonly #resources = new DisposableStack();
  #state: State = "starting";
  #details: { report?: Uint8Array; failure?: Failure } = {};
  #callee?: Callee;
  #member?: Member;

  constructor(private readonly identity: Identity, private readonly post: Post) {
    this.#resources.use(post.link.beats.on(() => this.update()));
    this.#resources.use(post.link.reconnections.on(() => this.update()));
    this.update();
  }

  get record(): ActorRecord {
    return recordOf({ ...this.identity, ...this.#details, state: this.#state });
  }

  /** Publishes the record now, with these details from now on. */
  update(details: { report?: Uint8Array; failure?: Failure } = {}): void {
    Object.assign(this.#details, details);
    publishRecord(this.post.link, this.record);
  }

  /** Starts to take work. */
  serve(executor: Executor, concurrency: number): void {
    if (this.#state !== "starting") return;
    const { identity, post } = this;
    this.#callee = this.#resources.use(new Callee(identity.instance, post, executor));
    if (identity.pool) this.#member = this.#resources.use(new Member(identity, concurrency, post, executor));
    this.#state = "alive";
    this.update();
  }

  /** Takes no more tasks, and gives the work in hand `graceMs` to finish. Says whether it did. */
  async leave(graceMs: number): Promise<boolean> {
    this.#state = "leaving";
    this.update();
    this.#member?.leave();
    const deadline = performance.now() + graceMs;
    const isIdle = (): boolean => (this.#callee?.idle ?? true) && (this.#member?.idle ?? true);
    while (!(isIdle() && this.post.delivered) && performance.now() < deadline && !this.#resources.disposed) {
      await sleep(IDLE_POLL_MS);
    }
    const finished = isIdle();
    this[Symbol.dispose]();
    return finished;
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
