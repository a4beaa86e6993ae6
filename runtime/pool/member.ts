import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import type { Consumer, ConsumerMessages, JsMsg } from "@nats-io/jetstream";
import { type Task, TaskCancellationSchema, TaskNewsSchema, TaskSchema } from "../../proto/runtime_pb.ts";
import type { Executor, Job } from "../calls/executor.ts";
import type { Identity } from "../record.ts";
import type { Transport } from "../transport.ts";
import { TaskStream } from "./stream.ts";

/** How many results are kept, so that a task that is redelivered after its result was lost does not run twice. */
const REMEMBERED_TASKS = 2;

/** Pulls tasks from a pool's work queue whenever the actor has room, and marks them in progress while they run. */
export class Member implements Disposable {
  readonly #stream: TaskStream;
  readonly #resources = new DisposableStack();
  readonly #deliveries = new Set<JsMsg>();
  readonly #jobs = new Map<string, Job>();
  readonly #finished = new Set<string>();
  #consumer?: Consumer;
  #openPull?: Promise<ConsumerMessages>;
  #leaving = false;

  constructor(
    private readonly identity: Identity,
    private readonly concurrency: number,
    private readonly transport: Transport,
    private readonly executor: Executor,
  ) {
    const { link } = transport;
    this.#stream = new TaskStream(link, identity.pool);
    this.#resources.use(link.beats.on(() => this.#beat()));
    this.#resources.use(link.reconnections.on(() => this.#restartPull()));
    this.#resources.use(link.listen(this.#stream.subjects.wake, () => this.#restartPull()));
    this.#resources.use(link.listen(this.#stream.subjects.cancel, ({ data }) => {
      const { submitter, number } = fromBinary(TaskCancellationSchema, data);
      this.#jobs.get(`${submitter} ${number}`)?.cancel();
    }));
    this.#pull();
  }

  get idle(): boolean {
    return this.#deliveries.size === 0;
  }

  /** Pulls no more tasks. */
  leave(): void {
    this.#leaving = true;
  }

  /** Hands back unfinished tasks: they leave the queue, and their submitter queues them again with all their attempts. */
  [Symbol.dispose](): void {
    this.#resources.dispose();
    this.#restartPull();
    for (const delivery of this.#deliveries) this.#acknowledge(delivery);
  }

  #beat(): void {
    if (this.transport.link.connected) this.#deliveries.forEach((delivery) => delivery.working());
    this.#pull();
  }

  /** The server drops a pull that was stopped, so at most one is open. */
  #restartPull(): void {
    this.#openPull?.then((messages) => messages.stop(), () => {});
    this.#openPull = undefined;
    this.#pull();
  }

  async #pull(): Promise<void> {
    let pull: Promise<ConsumerMessages> | undefined;
    try {
      this.#consumer ??= await this.#stream.consumer();
      const isFull = this.#deliveries.size >= this.concurrency;
      if (isFull || this.#openPull || this.#leaving || this.#resources.disposed) return;
      pull = this.#openPull = this.#consumer.fetch({ max_messages: 1, expires: this.#stream.pullMs });
      for await (const delivery of await pull) this.#process(delivery);
    } catch {
      // The stream is missing, or the pull was lost. The next beat pulls again.
      return;
    } finally {
      if (this.#openPull === pull) this.#openPull = undefined;
    }
    this.#pull();
  }

  async #process(delivery: JsMsg): Promise<void> {
    this.#deliveries.add(delivery);
    const task = await this.transport.unpack(delivery.data).then((bytes) => fromBinary(TaskSchema, bytes))
      .catch(() => {});
    if (task?.call && !this.#leaving) await this.#execute(task, delivery);
    this.#acknowledge(delivery);
    this.#pull();
  }

  /** The client throws on a closed connection. Without an ack, the task is only delivered again. */
  #acknowledge(delivery: JsMsg): void {
    if (this.#deliveries.delete(delivery) && this.transport.link.connected) delivery.ack();
  }

  async #execute({ submitter, call, maxAttempts }: Task, delivery: JsMsg): Promise<void> {
    const { number, method, args } = call!;
    const notify = (news: MessageInitShape<typeof TaskNewsSchema>["news"]): void =>
      this.transport.send(submitter, toBinary(TaskNewsSchema, create(TaskNewsSchema, { news })));
    const key = `${submitter} ${number}`;
    if (!this.#jobs.has(key) && delivery.info.deliveryCount > maxAttempts) {
      return notify({ case: "poisoned", value: number });
    }
    // The client's type leaves out the ack subject, which the submitter needs if this process dies.
    const { reply: receipt } = delivery as JsMsg & { reply: string };
    notify({ case: "started", value: { number, receipt, instance: this.identity.instance } });
    const job = this.#jobs.get(key) ?? this.executor.run(method, args);
    this.#jobs.set(key, job);
    notify({ case: "finished", value: { number, ...await job.done } });
    this.#finished.add(key);
    if (this.#finished.size <= REMEMBERED_TASKS) return;
    const [oldest] = this.#finished;
    this.#finished.delete(oldest);
    this.#jobs.delete(oldest);
  }
}
