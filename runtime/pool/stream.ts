import { type Consumer, JetStreamApiCodes, JetStreamApiError } from "@nats-io/jetstream";
import { nanos } from "@nats-io/transport-node";
import { jetStreamOf, managerOf } from "../nats/jetstream.ts";
import type { Link } from "../nats/link.ts";
import { createWhereRoom, isOutOfRoom } from "../nats/storage.ts";

/** The one consumer that all members of a pool pull from. */
const CONSUMER = "members";
/** The JetStream client refuses a pull that expires sooner. */
const SHORTEST_PULL_MS = 1000;
/** Room for 64 tasks of the largest size that fits one message. Others wait their turn. */
const QUEUE_BYTES = 32 * 2 ** 20;

/** A pool's JetStream work queue. It need not be durable, since the submitter has every unsettled task. */
export class TaskStream {
  readonly name: string;
  /** Each task has its own subject below `tasks`. `wake` tells members that the stream is new and their pulls are lost. */
  readonly subjects: Readonly<Record<"tasks" | "cancel" | "wake", string>>;
  /** A pull expires before a task is redelivered, so that frozen members cannot use up its attempts in turn. */
  readonly pullMs: number;

  constructor(private readonly link: Link, pool: string) {
    const subject = (name: string): string => link.subject("pool", pool, name);
    this.name = `${link.settings.namespace}-pool-${pool}`;
    this.subjects = { tasks: subject("tasks"), cancel: subject("cancel"), wake: subject("wake") };
    this.pullMs = Math.max(SHORTEST_PULL_MS, Math.ceil(link.settings.deadAfterMs / 2));
  }

  consumer(): Promise<Consumer> {
    return jetStreamOf(this.link).consumers.get(this.name, CONSUMER);
  }

  /** Makes whichever of the stream and its consumer is missing. */
  async ensure(): Promise<void> {
    const { streams, consumers } = await managerOf(this.link);
    if (await consumers.info(this.name, CONSUMER).catch(ignoreMissing)) return;
    if (!await streams.info(this.name).catch(ignoreMissing)) {
      await createWhereRoom(this.link, QUEUE_BYTES, ({ storage, replicas, maxBytes }) =>
        streams.add({
          name: this.name,
          subjects: [`${this.subjects.tasks}.*`],
          retention: "workqueue",
          storage,
          num_replicas: replicas,
          max_bytes: maxBytes,
          // A task that is still queued is refused when it is published again.
          max_msgs_per_subject: 1,
          discard: "new",
          discard_new_per_subject: true,
        }));
    }
    await consumers.add(this.name, {
      durable_name: CONSUMER,
      ack_policy: "explicit",
      ack_wait: nanos(Math.max(this.link.settings.deadAfterMs, 1.5 * this.pullMs)),
      max_ack_pending: -1,
      max_waiting: 65_536,
    });
    this.link.publish(this.subjects.wake);
  }

  /** At most once: `queued` shows whether it arrived. */
  add(number: number, frame: Uint8Array): void {
    this.link.publish(`${this.subjects.tasks}.${number}`, frame);
  }

  /** As {@link add}, but says why if JetStream has no room for it. */
  addChecked(number: number, frame: Uint8Array): Promise<string | undefined> {
    return jetStreamOf(this.link).publish(`${this.subjects.tasks}.${number}`, frame)
      .then(() => undefined, (error) => isOutOfRoom(error) ? error.message : undefined);
  }

  /** The tasks that wait or run. */
  async queued(): Promise<Set<number>> {
    const { streams } = await managerOf(this.link);
    const { state } = await streams.info(this.name, { subjects_filter: `${this.subjects.tasks}.*` });
    return new Set(Object.keys(state.subjects ?? {}).map((subject) => Number(subject.split(".").at(-1))));
  }

  async remove(number: number): Promise<void> {
    const { streams } = await managerOf(this.link);
    await streams.purge(this.name, { filter: `${this.subjects.tasks}.${number}` });
  }

  async delete(): Promise<void> {
    await (await managerOf(this.link)).streams.delete(this.name).catch(ignoreMissing);
  }
}

function ignoreMissing(error: unknown): undefined {
  const missing: number[] = [JetStreamApiCodes.StreamNotFound, JetStreamApiCodes.ConsumerNotFound];
  if (error instanceof JetStreamApiError && missing.includes(error.code)) return undefined;
  throw error;
}
