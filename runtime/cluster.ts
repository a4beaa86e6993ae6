import { nuid } from "@nats-io/transport-node";
import { InputError } from "../base/errors.ts";
import type { Constructor, Spawnable } from "./actor_class.ts";
import { Subscriber } from "./broadcast/receive.ts";
import { broadcast } from "./broadcast/send.ts";
import type { BlobVersion, Receiver } from "./broadcast/versioned_blob.ts";
import { Caller } from "./calls/caller.ts";
import { ObjectExecutor } from "./calls/executor.ts";
import { createHandle, type FindActor, type Handle, nameOf } from "./calls/handle.ts";
import { checkCount, checkName } from "./checks.ts";
import { ActorDiedError, ActorUnavailableError } from "./errors.ts";
import { LocalActor } from "./local_actor.ts";
import type { NatsAddress } from "./nats/address.ts";
import { managerOf } from "./nats/jetstream.ts";
import { DEAD_AFTER_MS, Link } from "./nats/link.ts";
import { startNats } from "./nats/server.ts";
import type { ActorOptions, ClusterOptions, PoolOptions, SpawnOptions } from "./options.ts";
import { ResourceAllocator } from "./placement.ts";
import { Pool } from "./pool/pool.ts";
import type { Identity } from "./record.ts";
import { type ActorInfo, Registry } from "./registry.ts";
import { Supervisor } from "./supervisor.ts";
import { type BlobRef, Transport } from "./transport.ts";
import { decodeValue, encodeValue } from "./values.ts";

/** Stands for a value that stays with the process that `put` it. It is small, and can be passed to any actor. */
export interface Ref<T> extends BlobRef {
  /** Never set: it carries the value's type. */
  readonly type?: T;
}

/** Keeps the bytes behind a reference. */
type Hold = (bytes: Uint8Array) => BlobRef;

/** This process's connection to the actors of a namespace. Disposing it ends every actor and server that it started. */
export class Cluster implements AsyncDisposable {
  readonly #link: Link;
  readonly #transport: Transport;
  readonly #registry: Registry;
  readonly #allocator: ResourceAllocator;
  readonly #onEvent: ClusterOptions["onEvent"];
  readonly #own = new Map<string, Supervisor | LocalActor>();
  readonly #callers = new Map<string, Caller>();
  readonly #pools: AsyncDisposable[] = [];
  readonly #hold: Hold;
  readonly #find: FindActor = (name) => this.actor(name);
  #server?: AsyncDisposable;
  #closing?: Promise<void>;

  private constructor(link: Link, { resources, onEvent }: ClusterOptions, hold?: Hold) {
    this.#link = link;
    this.#transport = new Transport(link);
    this.#hold = hold ?? ((bytes) => this.#transport.hold(bytes));
    this.#registry = new Registry(link);
    this.#allocator = new ResourceAllocator(resources);
    this.#onEvent = onEvent;
  }

  /**
   * Fails if NATS cannot be reached now. After that it reconnects for as long as it takes.
   * @param hold Only for an actor's Worker.
   */
  static async connect(address: NatsAddress, options: ClusterOptions = {}, hold?: Hold): Promise<Cluster> {
    const { namespace = "fgrpo", deadAfterMs = DEAD_AFTER_MS } = options;
    return new Cluster(await Link.open({ address, namespace, deadAfterMs }), options, hold);
  }

  /** A cluster on a NATS server of its own, on loopback. */
  static async start(options: ClusterOptions = {}): Promise<Cluster> {
    await using cleanup = new AsyncDisposableStack();
    const server = cleanup.use(await startNats({ deadAfterMs: options.deadAfterMs }));
    const cluster = await Cluster.connect(server.address, options);
    cluster.#server = cleanup.move();
    return cluster;
  }

  /** What another process needs to connect. It holds the token. */
  get address(): NatsAddress {
    return this.#link.settings.address;
  }

  get connected(): boolean {
    return this.#link.connected;
  }

  /** Starts an actor in a new process on this host. Fails with what its constructor or `start` threw. */
  async spawn<Class extends Constructor>(
    actorClass: Spawnable<Class>,
    options: SpawnOptions<Class> = {},
  ): Promise<Handle<InstanceType<Class>>> {
    const name = options.name ?? `${actorClass.name.replace(/\W/g, "").slice(0, 40)}-${nuid.next()}`;
    await (await this.#launch(actorClass, { ...options, name })).ready;
    return this.#handle(name, options);
  }

  /** Makes an object of this process a named actor. It shares this thread, so its methods must not block. */
  async expose<T extends object>(object: T, options: ActorOptions & { name: string }): Promise<Handle<T>> {
    const { concurrency, ...identity } = { ...describe(options), instance: nuid.next(), restarts: 0 };
    const claim = await this.#registry.claim(options.name, `The actor name ${options.name}`);
    this.#checkOpen();
    const actor = new LocalActor(identity, this.#transport, this.#registry, claim);
    this.#own.set(options.name, actor);
    actor.serve(new ObjectExecutor(object, concurrency, this.#find), concurrency);
    await this.#link.flush();
    return this.#handle(options.name);
  }

  /** The actor of that name, on any host. */
  async actor<T>(name: string): Promise<Handle<T>> {
    const record = await this.#registry.find(checkName("The actor", name));
    if (record) return this.#handle(name, record);
    throw new ActorUnavailableError(
      `No actor is named ${name} in the namespace ${this.#link.settings.namespace}.`,
    );
  }

  /** The actors on all hosts, as of their last heartbeats. */
  actors(): ActorInfo[] {
    return this.#registry.list();
  }

  /** Ends one of this process's actors for good. It has `graceMs` (30,000) to finish, and hands back what is left. */
  async stop(actor: object | string, { graceMs }: { graceMs?: number } = {}): Promise<void> {
    await this.#owned(actor).stop(graceMs);
  }

  /** Ends the process of one of this process's actors at once. It restarts if it has restarts left. */
  kill(actor: object | string): void {
    this.#owned(actor).kill();
  }

  /** Resolves when one of this process's actors is dead or stopped, and says which. */
  ended(actor: object | string): Promise<ActorDiedError> {
    return this.#owned(actor).ended;
  }

  /** Opens a work queue, with `size` members on this host. Others join it through `spawn`'s `pool` option. */
  async pool<Class extends Constructor>(
    actorClass: Spawnable<Class>,
    { name, size, maxAttempts = 5, member, ...options }: PoolOptions<Class>,
  ): Promise<Pool<InstanceType<Class>>> {
    const launch = (index: number): Promise<Supervisor> => {
      const { args = options.args, env } = member?.(index) ?? {};
      const own = { name: `${name}-${index}`, pool: name, args, env: { ...options.env, ...env } };
      return this.#launch(actorClass, { ...options, maxRestarts: options.maxRestarts ?? Infinity, ...own });
    };
    await using cleanup = new AsyncDisposableStack();
    const services = { transport: this.#transport, registry: this.#registry, find: this.#find };
    const pool = cleanup.use(
      await Pool.open<InstanceType<Class>>({ name, maxAttempts, launch, ...services }),
    );
    this.#pools.push(pool);
    this.#checkOpen();
    await pool.scale(size);
    cleanup.move();
    return pool;
  }

  /** Keeps a copy of `value` in this process until `free`, for others to `get`. */
  put<T>(value: T): Ref<T> {
    return this.#hold(encodeValue(value, "The value"));
  }

  async get<T>(ref: Ref<T>): Promise<T> {
    return decodeValue(await this.#transport.fetch(ref), this.#find) as T;
  }

  /** From any process. */
  free(ref: Ref<unknown>): void {
    this.#transport.release(ref);
  }

  /** Sends `bytes` once, in chunks, to all who subscribe to `topic` now. Those who miss it can tell. */
  broadcast(topic: string, version: number, bytes: Uint8Array): Promise<BlobVersion> {
    return broadcast(this.#link, topic, version, bytes);
  }

  /** Receives the broadcasts on `topic` from now on. */
  async subscribe(topic: string): Promise<Receiver & Disposable> {
    const subscriber = new Subscriber(this.#link, topic);
    await this.#link.flush();
    return subscriber;
  }

  /** The bytes that JetStream holds, in memory and on disk. */
  async storedBytes(): Promise<number> {
    const { memory, storage } = await (await managerOf(this.#link)).getAccountInfo();
    return memory + storage;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#closing ??= this.#close();
  }

  async #close(): Promise<void> {
    const closingPools = this.#pools.map((pool) => pool[Symbol.asyncDispose]());
    await Promise.all([...closingPools, ...this.#own.values().map((actor) => actor.stop(0))]);
    for (const caller of this.#callers.values()) caller[Symbol.dispose]();
    await this.#link[Symbol.asyncDispose]();
    await this.#server?.[Symbol.asyncDispose]();
  }

  async #launch<Class extends Constructor>(
    { module, name: exportName }: Spawnable<Class>,
    options: SpawnOptions<Class> & { name: string },
  ): Promise<Supervisor> {
    if (!URL.canParse(module)) {
      throw new InputError(
        `The actor class ${exportName} needs \`static readonly module = import.meta.url\`.`,
      );
    }
    const { name, denoConfig, sigtermGraceMs, maxRestarts = 0, maxRetries = 0 } = options;
    const { concurrency, ...identity } = describe(options);
    const args = encodeValue(options.args ?? [], `The arguments of ${name}`).toBase64();
    const settings = {
      // JSON has no infinity.
      identity: { ...identity, maxRetries: Math.min(maxRetries, Number.MAX_SAFE_INTEGER) },
      actor: { module, exportName, args, concurrency, sigtermGraceMs },
      denoConfig,
      maxRestarts: checkCount("maxRestarts", maxRestarts, 0),
      onEvent: this.#onEvent,
    };
    this.#checkOpen();
    using reservations = new DisposableStack();
    const env = { ...reservations.use(this.#allocator.reserve(name, options)).env, ...options.env };
    reservations.use(await this.#registry.claim(name, `The actor name ${name}`));
    this.#checkOpen();
    const supervisor = new Supervisor({ ...settings, env }, this.#link, this.#registry, reservations.move());
    this.#own.set(name, supervisor);
    return supervisor;
  }

  #handle<T>(name: string, { maxRetries }: { maxRetries?: number } = {}): Handle<T> {
    if (!this.#callers.has(name)) {
      this.#callers.set(name, new Caller(name, this.#transport, this.#registry, this.#find));
    }
    return createHandle(this.#callers.get(name)!, { maxRetries });
  }

  #owned(actor: object | string): Supervisor | LocalActor {
    const own = this.#own.get(nameOf(actor));
    if (own) return own;
    throw new InputError(`The actor ${nameOf(actor)} was not started by this process, which cannot end it.`);
  }

  #checkOpen(): void {
    if (this.#closing) throw new ActorDiedError("The cluster was closed.");
  }
}

function describe(
  { name, pool, role = pool ?? "actor", concurrency = 1 }: ActorOptions & { name: string },
): Omit<Identity, "instance" | "restarts"> & { concurrency: number } {
  return {
    name: checkName("The actor", name),
    role,
    pool: pool === undefined ? "" : checkName("The pool", pool),
    concurrency: checkCount("concurrency", concurrency, 1, 100_000),
  };
}
