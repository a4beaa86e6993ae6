import type { ActorRecord } from "../proto/runtime_pb.ts";
import { Callee } from "./calls/callee.ts";
import type { Executor } from "./calls/executor.ts";
import type { Failure } from "./failure.ts";
import { Member } from "./pool/member.ts";
import { type Identity, publishRecord, recordOf, type State } from "./record.ts";
import { sleep } from "./time.ts";
import type { Transport } from "./transport.ts";

const IDLE_POLL_MS = 20;

/** An actor's network side: it sends the heartbeats, and takes the calls and pool tasks. */
export class ActorServer implements Disposable {
  readonly #resources = new DisposableStack();
  #state: State = "starting";
  #details: { report?: Uint8Array; failure?: Failure } = {};
  #callee?: Callee;
  #member?: Member;

  constructor(private readonly identity: Identity, private readonly transport: Transport) {
    this.#resources.use(transport.link.beats.on(() => this.update()));
    this.#resources.use(transport.link.reconnections.on(() => this.update()));
    this.update();
  }

  get record(): ActorRecord {
    return recordOf({ ...this.identity, ...this.#details, state: this.#state });
  }

  /** Publishes the record now, with these details from now on. */
  update(details: { report?: Uint8Array; failure?: Failure } = {}): void {
    Object.assign(this.#details, details);
    publishRecord(this.transport.link, this.record);
  }

  /** Starts to take work. */
  serve(executor: Executor, concurrency: number): void {
    if (this.#state !== "starting") return;
    const { identity, transport } = this;
    this.#callee = this.#resources.use(new Callee(identity.instance, transport, executor));
    if (identity.pool) {
      this.#member = this.#resources.use(new Member(identity, concurrency, transport, executor));
    }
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
    const isDrained = (): boolean => isIdle() && this.transport.delivered;
    while (!isDrained() && performance.now() < deadline && !this.#resources.disposed) {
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
