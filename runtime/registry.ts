import { fromBinary } from "@bufbuild/protobuf";
import { type KV, Kvm } from "@nats-io/kv";
import { RequestError } from "@nats-io/transport-node";
import { InputError } from "../base/errors.ts";
import { type ActorRecord, ActorRecordSchema } from "../proto/runtime_pb.ts";
import { NameTakenError } from "./errors.ts";
import { Events } from "./events.ts";
import { jetStreamOf, requestTimeout, withRetries } from "./nats/jetstream.ts";
import type { Link } from "./nats/link.ts";
import { createWhereRoom } from "./nats/storage.ts";
import { hasEnded, PROTOCOL, publishRecord, registryBucket, type State, STATES } from "./record.ts";
import { decodeValue } from "./values.ts";

export interface ActorInfo {
  name: string;
  role: string;
  pool?: string;
  host: string;
  pid: number;
  restarts: number;
  /** An actor is `unavailable` while its heartbeats do not arrive. */
  state: Exclude<State, "launched" | "stopped"> | "unavailable";
  /** Why it is restarting or dead. */
  cause?: string;
  /** What the actor last passed to `report`. */
  report: Record<string, unknown>;
}

/** A record is forgotten after this many times `deadAfterMs` of silence. */
const FORGET_AFTER = 6;

/** Room for some thousand records. */
const BUCKET_BYTES = 4 * 2 ** 20;

/** The actors of a namespace, as their heartbeats show them. Names are claimed in a JetStream key-value bucket. */
export class Registry {
  /** Fires when an actor's process or state changes. */
  readonly changes: Events<ActorRecord> = new Events();
  readonly #entries = new Map<string, { record: ActorRecord; heardAt: number }>();
  /** Processes that have ended, whose late heartbeats must not revive them. */
  readonly #endedAt = new Map<string, number>();
  readonly #claimed = new Set<string>();

  constructor(private readonly link: Link) {
    link.listen(`$KV.${registryBucket(link)}.*`, ({ data }) => {
      if (data.length > 0) this.#observe(fromBinary(ActorRecordSchema, data));
    });
    link.beats.on(() => this.#forget());
    // The others need time to reconnect too.
    link.reconnections.on(() => this.#entries.forEach((entry) => entry.heardAt = link.clock));
  }

  get(name: string): ActorRecord | undefined {
    return this.#entries.get(name)?.record;
  }

  /** Milliseconds since the actor's last heartbeat, outages of NATS and of this process left out. */
  silence(name: string): number {
    return this.link.clock - (this.#entries.get(name)?.heardAt ?? -Infinity);
  }

  list(): ActorInfo[] {
    return [...this.#entries.values()]
      .filter(({ record }) => record.state !== "stopped")
      .map(({ record }) => this.#describe(record))
      .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  }

  /** Records an actor's new state here, and publishes it. */
  announce(record: ActorRecord): void {
    this.#observe(record);
    publishRecord(this.link, record);
  }

  /** Claims `key` until the result is disposed, or this process is gone. */
  async claim(key: string, what: string): Promise<Disposable> {
    const taken = new NameTakenError(`${what} is taken. Choose another name, or another namespace.`);
    if (this.#claimed.has(key)) throw taken;
    this.#claimed.add(key);
    using claim = new DisposableStack();
    claim.defer(() => this.#claimed.delete(key));
    claim.use(
      await withRetries(this.link, `register ${key}`, async () => {
        const bucket = await this.#bucket();
        const revision = (await bucket.get(`claims.${key}`))?.revision ?? 0;
        if (await this.#isHeld(key)) throw taken;
        using holding = new DisposableStack();
        holding.use(this.link.listen(this.link.subject("holder", key), (message) => message.respond()));
        // Compare-and-set: if two processes found the name free, only one succeeds.
        await bucket.put(`claims.${key}`, this.link.id, { previousSeq: revision });
        return holding.move();
      }),
    );
    return claim.move();
  }

  /** The record of the actor that has `name` now, on any host. */
  async find(name: string): Promise<ActorRecord | undefined> {
    const current = (): ActorRecord | undefined =>
      ["stopped", "dead"].includes(this.get(name)?.state ?? "") ? undefined : this.get(name);
    if (!current()) {
      await withRetries(this.link, `look up ${name}`, async () => {
        if (!await this.#isHeld(name)) return;
        const entry = await (await this.#bucket()).get(name);
        if (entry && !current()) this.#observe(fromBinary(ActorRecordSchema, entry.value));
      });
    }
    const record = current();
    if (!record || record.protocol === PROTOCOL) return record;
    throw new InputError(
      `The actor ${name} speaks protocol ${record.protocol}, and this process ${PROTOCOL}. ` +
        "Run the same release of fgrpo on every host.",
    );
  }

  /** Heartbeats refill the bucket, so it is simply made anew if a restart of NATS has lost it. */
  #bucket(): Promise<KV> {
    const { link } = this;
    const buckets = new Kvm(jetStreamOf(link));
    const ttl = FORGET_AFTER * link.settings.deadAfterMs;
    return createWhereRoom(
      link,
      BUCKET_BYTES,
      ({ storage, replicas, maxBytes }) =>
        buckets.create(registryBucket(link), { storage, replicas, max_bytes: maxBytes, ttl }),
    );
  }

  async #isHeld(key: string): Promise<boolean> {
    try {
      await this.link.nats.request(this.link.subject("holder", key), "", {
        timeout: requestTimeout(this.link),
      });
      return true;
    } catch (error) {
      if (error instanceof RequestError && error.isNoResponders()) return false;
      throw error;
    }
  }

  #observe(record: ActorRecord): void {
    if (this.#endedAt.has(record.instance)) return;
    const known = this.get(record.name);
    const same = known?.instance === record.instance;
    if (same && STATES.indexOf(record.state as State) < STATES.indexOf(known.state as State)) return;
    this.#entries.set(record.name, { record, heardAt: this.link.clock });
    if (hasEnded(record.state)) this.#endedAt.set(record.instance, this.link.clock);
    if (!same || known.state !== record.state) this.changes.emit(record);
  }

  #forget(): void {
    const horizon = this.link.clock - FORGET_AFTER * this.link.settings.deadAfterMs;
    for (const [name, { heardAt }] of this.#entries) if (heardAt < horizon) this.#entries.delete(name);
    for (const [instance, at] of this.#endedAt) if (at < horizon) this.#endedAt.delete(instance);
  }

  #describe({ name, role, pool, host, pid, restarts, state, cause, report }: ActorRecord): ActorInfo {
    const silent = state !== "dead" && this.silence(name) > this.link.settings.deadAfterMs;
    return {
      name,
      role,
      ...(pool && { pool }),
      host,
      pid,
      restarts,
      state: state === "launched" ? "starting" : silent ? "unavailable" : state as ActorInfo["state"],
      ...(cause && { cause }),
      report: report.length > 0 ? decodeValue(report) as Record<string, unknown> : {},
    };
  }
}
