import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { type Msg, nanos } from "@nats-io/transport-node";
import { type Task, TaskCancellationSchema, TaskNewsSchema, TaskSchema } from "../../proto/runtime_pb.ts";
import type { Executor, Job } from "../calls/executor.ts";
import type { Identity } from "../record.ts";
import type { Post } from "../transport.ts";
import { type PoolSubjects, poolSubjects } from "./subjects.ts";

/** A task that comes again, because NATS lost its result, is answered from these instead of being run twice. */
const REMEMBERED_TASKS = 2;
const REQUEST_EXPIRED = 408;

/** Pulls tasks from a pool's work queue whenever the actor has room, and keeps its hold on them while they run. */
export class Member implements Disposable {
  readonly #subjects: PoolSubjects;
  readonly #resources = new DisposableStack();
  /** Where each delivery in hand is acknowledged. */
  readonly #receipts = new Set<string>();
  readonly #jobs = new Map<string, Job>();
  readonly #finished = new Set<string>();
  #inbox = "";
  #subscription?: Disposable;
  /** When the open request for a task counts as lost, if there is one. */
  #requestDeadline?: number;
  #leaving = false;

  constructor(
    private readonly identity: Identity,
    private readonly concurrency: number,
    private readonly post: Post,
    private readonly executor: Executor,
  ) {
    const { link } = post;
    this.#subjects = poolSubjects(link, identity.pool);
    this.#resources.use(link.beats.on(() => this.#beat()));
    this.#resources.use(link.reconnections.on(() => this.#requestAfresh()));
    this.#resources.use(link.listen(this.#subjects.wake, () => this.#requestAfresh()));
    this.#resources.use(link.listen(this.#subjects.cancel, ({ data }) => {
      const { submitter, number } = fromBinary(TaskCancellationSchema, data);
      this.#jobs.get(`${submitter} ${number}`)?.cancel();
    }));
    this.#resources.defer(() => this.#subscription?.[Symbol.dispose]());
    this.#requestAfresh();
  }

  get idle(): boolean {
    return this.#receipts.size === 0;
  }

  /** Asks for no more tasks. */
  leave(): void {
    this.#leaving = true;
  }

  /** Hands back what is unfinished: it leaves the queue, and its submitter puts it in again with all its attempts. */
  [Symbol.dispose](): void {
    this.#resources.dispose();
    for (const receipt of this.#receipts) this.post.link.publish(receipt, "+ACK");
    this.#receipts.clear();
  }

  #beat(): void {
    const { link } = this.post;
    for (const receipt of this.#receipts) link.publish(receipt, "+WPI");
    if (link.clock > (this.#requestDeadline ?? Infinity)) this.#requestAfresh();
    else this.#request();
  }

  /** The server drops requests whose inbox is gone, so a new inbox ensures that only one is open. */
  #requestAfresh(): void {
    this.#subscription?.[Symbol.dispose]();
    this.#inbox = this.post.link.inbox();
    this.#subscription = this.post.link.listen(this.#inbox, (message) => this.#receive(message));
    this.#requestDeadline = undefined;
    this.#request();
  }

  #request(): void {
    if (this.#leaving || this.#requestDeadline !== undefined || this.#receipts.size >= this.concurrency) {
      return;
    }
    const { link } = this.post;
    // It expires before a task is delivered again, so that frozen members cannot use up a task's attempts in turn.
    const expiresMs = Math.ceil(link.settings.deadAfterMs / 2);
    this.#requestDeadline = link.clock + expiresMs + 2 * link.beatMs;
    link.publish(this.#subjects.pull, JSON.stringify({ batch: 1, expires: nanos(expiresMs) }), this.#inbox);
  }

  #receive({ reply: receipt, data, headers }: Msg): void {
    this.#requestDeadline = undefined;
    if (receipt) this.#work(receipt, data);
    // After any other status, such as a missing stream, the next beat asks again.
    if (receipt || headers?.code === REQUEST_EXPIRED) this.#request();
  }

  async #work(receipt: string, frame: Uint8Array): Promise<void> {
    this.#receipts.add(receipt);
    const task = await this.post.unpack(frame).then((bytes) => fromBinary(TaskSchema, bytes)).catch(() => {});
    if (task?.call && !this.#leaving) await this.#perform(task, receipt);
    if (this.#receipts.delete(receipt)) this.post.link.publish(receipt, "+ACK");
    if (!this.#resources.disposed) this.#request();
  }

  async #perform({ submitter, call, maxAttempts }: Task, receipt: string): Promise<void> {
    const { number, method, args } = call!;
    const tell = (news: MessageInitShape<typeof TaskNewsSchema>["news"]): void =>
      this.post.send(submitter, toBinary(TaskNewsSchema, create(TaskNewsSchema, { news })));
    const key = `${submitter} ${number}`;
    if (!this.#jobs.has(key) && deliveryCount(receipt) > maxAttempts) {
      return tell({ case: "poisoned", value: number });
    }
    tell({ case: "started", value: { number, receipt, instance: this.identity.instance } });
    const job = this.#jobs.get(key) ?? this.executor.run(method, args);
    this.#jobs.set(key, job);
    tell({ case: "finished", value: { number, ...await job.outcome } });
    this.#finished.add(key);
    if (this.#finished.size <= REMEMBERED_TASKS) return;
    const [oldest] = this.#finished;
    this.#finished.delete(oldest);
    this.#jobs.delete(oldest);
  }
}

/** From `$JS.ACK.[domain.account.]stream.consumer.deliveries.…`. */
function deliveryCount(receipt: string): number {
  const tokens = receipt.split(".");
  return Number(tokens[tokens.length === 9 ? 4 : 6]);
}
