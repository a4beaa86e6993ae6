import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { TaskCancellationSchema, TaskNewsSchema, TaskSchema } from "../../proto/runtime_pb.ts";
import type { CallOptions, FindActor } from "../calls/handle.ts";
import { PendingResult } from "../calls/pending_result.ts";
import { PoisonTaskError, TooLargeError } from "../errors.ts";
import { describeLimits } from "../nats/storage.ts";
import { hasEnded } from "../record.ts";
import type { Registry } from "../registry.ts";
import type { BlobRef, Mailbox, Transport } from "../transport.ts";
import { encodeValue } from "../values.ts";
import type { TaskStream } from "./stream.ts";

export interface TaskOptions extends Omit<CallOptions, "maxRetries"> {
  /** Names the task in errors. While a task is unsettled, another with its id shares its result. */
  id?: string;
}

interface PendingTask {
  number: number;
  id: string;
  frame: Uint8Array;
  blob?: BlobRef;
  answer: PendingResult;
  addedAt: number;
  /** Whether a second copy may be queued or running. */
  repeated?: boolean;
  /** When JetStream first refused it while our queue was empty. */
  refusedAt?: number;
  runner?: { instance: string; receipt: string; sender: string };
}

/**
 * Puts tasks in the work queue and settles each once. JetStream delivers a task again when its member falls silent;
 * a task that is neither settled nor queued was lost or handed back, and is queued again from here. Unlike a `Caller`'s
 * calls, tasks have no order and may move between processes, so sequence numbers cannot de-duplicate them.
 */
export class Submitter implements Disposable {
  readonly #pending = new Map<number, PendingTask>();
  readonly #byId = new Map<string, PendingTask>();
  readonly #resources = new DisposableStack();
  readonly #inbox: string;
  readonly #mailbox: Mailbox;
  #count = 0;
  #reconciling = false;
  /** Whether the stream may be gone. */
  #streamInDoubt = false;

  constructor(
    private readonly stream: TaskStream,
    private readonly maxAttempts: number,
    private readonly transport: Transport,
    registry: Registry,
    private readonly find: FindActor,
  ) {
    const { link } = transport;
    this.#inbox = link.inbox();
    this.#mailbox = this.#resources.use(transport.receive(this.#inbox, this.#receive.bind(this)));
    this.#resources.use(link.beats.on(() => this.#reconcile()));
    this.#resources.use(link.reconnections.on(() => {
      this.#streamInDoubt = true;
      this.#reconcile();
    }));
    this.#resources.use(registry.changes.on(({ instance, state }) => {
      if (hasEnded(state)) this.#redeliverFrom(instance);
    }));
  }

  async submit(method: string, args: unknown[], options: TaskOptions): Promise<unknown> {
    options.signal?.throwIfAborted();
    const number = ++this.#count;
    const { id = `${method} #${number}` } = options;
    const duplicate = this.#byId.get(id);
    if (duplicate) return await duplicate.answer.promise;
    const what = `task ${JSON.stringify(id)}`;
    const call = { number, method, args: encodeValue(args, `The arguments of ${what}`) };
    const message = create(TaskSchema, { submitter: this.#inbox, call, maxAttempts: this.maxAttempts });
    const task: PendingTask = {
      number,
      id,
      ...this.transport.pack(toBinary(TaskSchema, message)),
      answer: new PendingResult(`The ${what}`, options, () => this.#withdraw(task)),
      addedAt: this.transport.link.clock,
    };
    this.#pending.set(number, task);
    this.#byId.set(id, task);
    this.stream.add(number, task.frame);
    return await task.answer.promise;
  }

  /** Fails every unsettled task. */
  failAll(error: Error): void {
    for (const task of this.#pending.values()) {
      this.#withdraw(task);
      task.answer.fail(error);
    }
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  #receive(bytes: Uint8Array, sender: string): void {
    const { news } = fromBinary(TaskNewsSchema, bytes);
    if (news.case === undefined) return;
    const number = news.case === "poisoned" ? news.value : news.value.number;
    const task = this.#pending.get(number);
    if (!task) return news.case === "started" ? this.#cancel(number) : undefined;
    if (news.case === "started") {
      task.repeated ||= task.runner !== undefined;
      task.runner = { instance: news.value.instance, receipt: news.value.receipt, sender };
      return;
    }
    if (task.repeated) this.#withdraw(task);
    else this.#forget(task);
    if (news.case === "finished") return task.answer.settle(news.value, this.find);
    const problem = `${this.maxAttempts} times, and each time its actor died or froze`;
    task.answer.fail(new PoisonTaskError(`The task ${JSON.stringify(task.id)} was tried ${problem}.`));
  }

  #forget({ number, id, blob }: PendingTask): void {
    this.#pending.delete(number);
    this.#byId.delete(id);
    if (blob) this.transport.release(blob);
  }

  #withdraw(task: PendingTask): void {
    this.#forget(task);
    this.#cancel(task.number);
    // If it stays queued, it is cancelled when a member starts it.
    if (this.transport.link.connected && !this.#resources.disposed) {
      this.stream.remove(task.number).catch(() => {});
    }
  }

  #cancel(number: number): void {
    const cancellation = create(TaskCancellationSchema, { submitter: this.#inbox, number });
    this.transport.link.publish(this.stream.subjects.cancel, toBinary(TaskCancellationSchema, cancellation));
  }

  /** Redelivers a dead process's tasks at once. The NAK is raw, since only that process had a `JsMsg` to call `nak` on. */
  #redeliverFrom(instance: string): void {
    for (const { runner } of this.#pending.values()) {
      if (runner?.instance === instance) this.transport.link.publish(runner.receipt, "-NAK");
    }
  }

  async #reconcile(): Promise<void> {
    const { link } = this.transport;
    const isDue = ({ addedAt }: PendingTask): boolean =>
      this.#streamInDoubt || link.clock - addedAt > link.beatMs;
    if (this.#reconciling) return;
    const due = this.#pending.values().filter(isDue).toArray();
    if (due.length === 0 && !this.#streamInDoubt) return;
    this.#reconciling = true;
    try {
      if (this.#streamInDoubt) {
        this.#streamInDoubt = false;
        await this.stream.ensure();
      }
      const queued = await this.stream.queued();
      const missing = due.filter(({ number }) => !queued.has(number));
      await Promise.all(missing.map((task) => this.#addAgain(task, queued.size === 0)));
    } catch {
      this.#streamInDoubt = true;
    } finally {
      this.#reconciling = false;
    }
  }

  async #addAgain(task: PendingTask, isQueueEmpty: boolean): Promise<void> {
    const { link } = this.transport;
    const resultComing = task.runner && this.#mailbox.isFetching(task.runner.sender);
    if (resultComing || !this.#pending.has(task.number)) return;
    task.addedAt = link.clock;
    task.repeated = true;
    const refusal = await this.stream.addChecked(task.number, task.frame);
    task.refusedAt = refusal && isQueueEmpty ? task.refusedAt ?? link.clock : undefined;
    if (link.clock - (task.refusedAt ?? Infinity) < link.settings.deadAfterMs) return;
    const limits = await describeLimits(link, this.stream.name);
    this.#withdraw(task);
    const what = `the task ${JSON.stringify(task.id)}, of ${task.frame.length} bytes`;
    task.answer.fail(new TooLargeError(`JetStream has no room for ${what}: ${refusal}. ${limits}`));
  }
}
