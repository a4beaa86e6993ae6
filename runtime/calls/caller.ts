import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { type ActorRecord, CallsSchema, RepliesSchema } from "../../proto/runtime_pb.ts";
import { ActorDiedError, ActorUnavailableError } from "../errors.ts";
import { hasEnded } from "../record.ts";
import type { Registry } from "../registry.ts";
import type { Mailbox, Transport } from "../transport.ts";
import { encodeValue } from "../values.ts";
import { Batch } from "./batch.ts";
import type { CallOptions, FindActor, Target } from "./handle.ts";
import { PendingResult } from "./pending_result.ts";

interface PendingCall {
  number: number;
  method: string;
  args: Uint8Array;
  answer: PendingResult;
  retriesLeft: number;
  /** Whether the current process may have it. */
  sent: boolean;
}

const MOST_OVERDUE = 1000;

/**
 * One process's calls to one named actor. They are numbered, so the actor runs them in order and once each, and what
 * NATS loses in either direction can be sent again. They bypass JetStream, which only a pool needs, to pick a member.
 */
export class Caller implements Target, Disposable {
  readonly #pending = new Map<number, PendingCall>();
  readonly #outbox = new Batch<PendingCall>((calls) => this.#transmit(calls));
  readonly #resources = new DisposableStack();
  readonly #inbox: string;
  readonly #mailbox: Mailbox;
  /** The process that takes calls. While there is none, they wait. */
  #instance?: string;
  #death?: ActorDiedError;
  #count = 0;
  #lastSent = 0;
  #lastSentAtBeat = 0;
  #lastSentAtProbe = 0;

  constructor(
    readonly name: string,
    private readonly transport: Transport,
    private readonly registry: Registry,
    private readonly find: FindActor,
  ) {
    this.#inbox = transport.link.inbox();
    this.#mailbox = this.#resources.use(transport.receive(this.#inbox, (bytes) => this.#receive(bytes)));
    this.#resources.use(transport.link.beats.on(() => this.#beat()));
    this.#resources.use(registry.changes.on((record) => record.name === name && this.#follow(record)));
    const record = registry.get(name);
    if (record) this.#follow(record);
  }

  async call(method: string, args: unknown[], options: CallOptions): Promise<unknown> {
    if (this.#death) throw this.#death;
    options.signal?.throwIfAborted();
    const what = `${this.name}.${method}`;
    const encoded = encodeValue(args, `The arguments of ${what}`);
    const number = ++this.#count;
    const answer = new PendingResult(what, options, () => this.#cancel(number));
    const call = { number, method, args: encoded, answer, retriesLeft: options.maxRetries ?? 0, sent: false };
    this.#pending.set(number, call);
    this.#outbox.add(call, encoded.length);
    return await answer.promise;
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
    this.#die(`The connection to ${this.name} was closed.`);
  }

  #follow({ instance, state, cause }: ActorRecord): void {
    if (state === "dead") return this.#die(`The actor ${this.name} is dead: it ${cause}.`);
    if (state === "stopped") return this.#die(`The actor ${this.name} was stopped.`);
    this.#death = undefined;
    if (instance !== this.#instance || hasEnded(state)) this.#loseProcess(cause || "was replaced");
    if (state !== "alive" || this.#instance) return;
    this.#instance = instance;
    this.#resendAfter(0);
  }

  #loseProcess(cause: string): void {
    this.#instance = undefined;
    for (const call of this.#pending.values()) {
      if (call.sent && call.retriesLeft-- <= 0) {
        const problem = `${this.name} ${cause} during ${call.method}, and restarts.`;
        this.#fail([call], new ActorUnavailableError(problem));
      }
      call.sent = false;
    }
  }

  #die(message: string): void {
    this.#instance = undefined;
    this.#death = new ActorDiedError(message);
    this.#fail(this.#pending.values(), this.#death);
  }

  #fail(calls: Iterable<PendingCall>, error: Error): void {
    for (const { number, answer } of calls) {
      this.#pending.delete(number);
      answer.fail(error);
    }
  }

  #cancel(number: number): void {
    const sent = this.#pending.get(number)?.sent;
    this.#pending.delete(number);
    if (sent) this.#send({ cancelled: [number] });
  }

  #transmit(batch: PendingCall[]): void {
    const calls = batch.filter(({ number }) => number > this.#lastSent && this.#pending.has(number));
    if (!this.#instance || calls.length === 0) return;
    this.#send({ calls: calls.map(({ number, method, args }) => ({ number, method, args })) });
    for (const call of calls) call.sent = true;
    this.#lastSent = calls.at(-1)!.number;
  }

  #resendAfter(received: number): void {
    const again = new Batch<PendingCall>((calls) => this.#transmit(calls));
    this.#lastSent = received;
    this.#lastSentAtProbe = 0;
    for (const call of this.#pending.values()) again.add(call, call.args.length);
    again.flush();
  }

  #send(content: Pick<MessageInitShape<typeof CallsSchema>, "calls" | "cancelled" | "overdue">): void {
    if (!this.#instance) return;
    const settledBelow = this.#pending.keys().next().value ?? this.#count + 1;
    const calls = create(CallsSchema, {
      caller: this.#inbox,
      previous: this.#lastSent,
      settledBelow,
      ...content,
    });
    this.transport.send(this.transport.link.subject("actor", this.#instance), toBinary(CallsSchema, calls));
  }

  #receive(bytes: Uint8Array): void {
    const { replies, received } = fromBinary(RepliesSchema, bytes);
    for (const reply of replies) {
      this.#pending.get(reply.number)?.answer.settle(reply, this.find);
      this.#pending.delete(reply.number);
    }
    if (received !== undefined && received < this.#lastSentAtProbe) this.#resendAfter(received);
  }

  #beat(): void {
    if (this.#pending.size === 0) return;
    // A supervisor acts sooner, and knows the cause.
    const loading = this.registry.get(this.name)?.state === "launched";
    const silent = this.registry.silence(this.name) > 4 * this.transport.link.settings.deadAfterMs;
    if (silent && !loading) {
      const problem = `${this.name} sends no heartbeats. Its host may be down or cut off.`;
      return this.#fail(this.#pending.values(), new ActorUnavailableError(problem));
    }
    const overdue = this.#pending.keys().take(MOST_OVERDUE).filter((n) => n <= this.#lastSentAtBeat)
      .toArray();
    this.#lastSentAtBeat = this.#lastSent;
    if (overdue.length === 0 || this.#mailbox.isFetching()) return;
    this.#lastSentAtProbe = this.#lastSent;
    this.#send({ overdue });
  }
}
