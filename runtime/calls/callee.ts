import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { setImmediate } from "node:timers";
import { type Call, type Calls, CallsSchema, RepliesSchema } from "../../proto/runtime_pb.ts";
import type { CallResult } from "../failure.ts";
import type { Transport } from "../transport.ts";
import { Batch } from "./batch.ts";
import type { Executor, Job } from "./executor.ts";

type Reply = CallResult & { number: number };

/** A waiting caller polls at every heartbeat, so one that is silent for this long is idle or gone. */
const FORGET_CALLER_MS = 600_000;

/** Takes the calls of all callers to one actor process. */
export class Callee implements Disposable {
  readonly #sessions = new Map<string, Session>();
  readonly #resources = new DisposableStack();

  constructor(instance: string, transport: Transport, executor: Executor) {
    const { link } = transport;
    this.#resources.use(transport.receive(link.subject("actor", instance), (bytes) => {
      const calls = fromBinary(CallsSchema, bytes);
      const session = this.#sessions.get(calls.caller) ?? new Session(calls.caller, transport, executor);
      this.#sessions.set(calls.caller, session);
      session.receive(calls);
    }));
    this.#resources.use(link.beats.on(() => {
      for (const [caller, { heardAt }] of this.#sessions) {
        if (link.clock - heardAt > FORGET_CALLER_MS) this.#sessions.delete(caller);
      }
    }));
  }

  /** Whether every call received so far has been answered. */
  get idle(): boolean {
    return this.#sessions.values().every((session) => session.idle);
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
    for (const session of this.#sessions.values()) session.outbox.flush();
  }
}

class Session {
  heardAt = 0;
  /** Replies come from the Worker one by one; a turn of the event loop gathers those that are ready. */
  readonly outbox = new Batch<Reply>((replies) => this.#send(replies), setImmediate);
  readonly #running = new Map<number, Job>();
  /** Kept until the caller shows that it has them. */
  readonly #replies = new Map<number, Reply>();
  #received = 0;

  constructor(
    private readonly caller: string,
    private readonly transport: Transport,
    private readonly executor: Executor,
  ) {}

  get idle(): boolean {
    return this.#running.size === 0;
  }

  receive({ previous, calls, settledBelow, cancelled, overdue }: Calls): void {
    this.heardAt = this.transport.link.clock;
    for (const number of this.#replies.keys()) {
      if (number >= settledBelow) break;
      this.#replies.delete(number);
    }
    if (previous <= this.#received) calls.forEach((call) => this.#start(call));
    for (const number of cancelled) this.#running.get(number)?.cancel();
    if (overdue.length === 0) return;
    for (const reply of overdue.map((number) => this.#replies.get(number))) if (reply) this.#enqueue(reply);
    this.#send([], this.#received);
  }

  async #start({ number, method, args }: Call): Promise<void> {
    if (number <= this.#received) return;
    this.#received = number;
    const job = this.executor.run(method, args);
    this.#running.set(number, job);
    const reply = { number, ...await job.done };
    this.#running.delete(number);
    this.#replies.set(number, reply);
    this.#enqueue(reply);
  }

  #enqueue(reply: Reply): void {
    this.outbox.add(reply, reply.result?.length);
  }

  #send(replies: Reply[], received?: number): void {
    this.transport.send(this.caller, toBinary(RepliesSchema, create(RepliesSchema, { replies, received })));
  }
}
