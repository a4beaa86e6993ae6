import { range } from "../../base/lists.ts";
import { createHandle, type FindActor, type Handle } from "../calls/handle.ts";
import { checkCount, checkName } from "../checks.ts";
import { ActorDiedError } from "../errors.ts";
import { Mutex } from "../mutex.ts";
import { withRetries } from "../nats/jetstream.ts";
import type { ActorInfo, Registry } from "../registry.ts";
import type { Supervisor } from "../supervisor.ts";
import { within } from "../time.ts";
import type { Transport } from "../transport.ts";
import { TaskStream } from "./stream.ts";
import { Submitter, type TaskOptions } from "./submitter.ts";

const MOST_MEMBERS = 1024;
const CLEAN_UP_MS = 1000;

/** What a pool needs from its cluster. */
export interface PoolSetup {
  name: string;
  maxAttempts: number;
  transport: Transport;
  registry: Registry;
  find: FindActor;
  launch(index: number): Promise<Supervisor>;
}

/** Actors that take tasks from one queue. A task settles once, through any loss of members or of NATS. */
export class Pool<T> implements AsyncDisposable {
  readonly #submitter: Submitter;
  readonly #members = new Map<number, Supervisor>();
  readonly #watching: Disposable;
  readonly #scaling = new Mutex();
  #size = 0;
  #closing?: Promise<void>;

  private constructor(
    private readonly setup: PoolSetup,
    private readonly stream: TaskStream,
    private readonly claim: Disposable,
  ) {
    this.#submitter = new Submitter(stream, setup.maxAttempts, setup.transport, setup.registry, setup.find);
    this.#watching = setup.transport.link.beats.on(() => this.#failIfNoMembers());
  }

  /** Opens the queue, empty of whatever an earlier owner left in it. */
  static async open<T>(setup: PoolSetup): Promise<Pool<T>> {
    const { name, transport: { link }, registry } = setup;
    checkName("The pool", name);
    checkCount("maxAttempts", setup.maxAttempts, 1, 1_000_000);
    using claim = new DisposableStack();
    claim.use(await registry.claim(`pools.${name}`, `The pool name ${name}`));
    const stream = new TaskStream(link, name);
    const recreate = (): Promise<void> => stream.delete().then(() => stream.ensure());
    await withRetries(link, `open the queue of ${name}`, recreate);
    return new Pool(setup, stream, claim.move());
  }

  /** How many members this process is to keep. */
  get size(): number {
    return this.#size;
  }

  /** The members on all hosts. */
  members(): ActorInfo[] {
    return this.setup.registry.list().filter(({ pool }) => pool === this.setup.name);
  }

  /** A handle whose calls become tasks, each for whichever member is free first. */
  submit(options: TaskOptions = {}): Handle<T> {
    const call = (method: string, args: unknown[], given: TaskOptions): Promise<unknown> =>
      this.#closing ? Promise.reject(this.#closedError()) : this.#submitter.submit(method, args, given);
    return createHandle({ name: this.setup.name, isPool: true, call }, options);
  }

  /** Starts or stops this process's members until there are `size`, and replaces dead ones. */
  async scale(size: number, { graceMs }: { graceMs?: number } = {}): Promise<void> {
    this.#size = checkCount("A pool's size", size, 0, MOST_MEMBERS);
    await this.#scaling.run(() => this.#adjust(graceMs));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#closing ??= this.#close();
  }

  async #adjust(graceMs: number | undefined): Promise<void> {
    if (this.#closing) throw this.#closedError();
    const wanted = this.#size;
    const leaving = [...this.#members].filter(([index, member]) => index >= wanted || member.death);
    await Promise.all(leaving.map(([, member]) => member.stop(graceMs)));
    for (const [index] of leaving) this.#members.delete(index);
    const missing = range(wanted).filter((index) => !this.#members.has(index));
    const starts = await Promise.allSettled(missing.map((index) => this.#start(index)));
    const failed = starts.find((start) => start.status === "rejected");
    if (failed) throw failed.reason;
  }

  async #start(index: number): Promise<void> {
    const member = await this.setup.launch(index);
    this.#members.set(index, member);
    if (this.#closing) await member.stop(0);
    await member.ready;
  }

  /** With no members of its own a pool waits for some to join, but not when its own have all died. */
  #failIfNoMembers(): void {
    const own = [...this.#members.values()];
    if (own.length === 0 || !own.every(({ death, stopping }) => death && !stopping)) return;
    if (this.members().some(({ state }) => state !== "dead" && state !== "unavailable")) return;
    const cause = own[0].death!.message;
    this.#submitter.failAll(new ActorDiedError(`The pool ${this.setup.name} has no members left. ${cause}`));
  }

  async #close(): Promise<void> {
    this.#watching[Symbol.dispose]();
    this.#submitter[Symbol.dispose]();
    this.#submitter.failAll(this.#closedError());
    await Promise.all(this.#members.values().map((member) => member.stop(0)));
    if (this.setup.transport.link.connected) await within(CLEAN_UP_MS, this.stream.delete().catch(() => {}));
    this.claim[Symbol.dispose]();
  }

  #closedError(): ActorDiedError {
    return new ActorDiedError(`The pool ${this.setup.name} was closed.`);
  }
}
