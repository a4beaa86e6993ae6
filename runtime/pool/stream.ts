import {
  jetstream,
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamManager,
  jetstreamManager,
} from "@nats-io/jetstream";
import { nanos } from "@nats-io/transport-node";
import { requestTimeout } from "../nats/jetstream.ts";
import type { Link } from "../nats/link.ts";
import { isForLackOfRoom, place } from "../nats/storage.ts";
import { CONSUMER, type PoolSubjects, poolSubjects } from "./subjects.ts";

/** Room for 64 tasks of the largest size that travels whole. Others wait their turn. */
const QUEUE_BYTES = 32 * 2 ** 20;

/** A pool's JetStream work queue. It need not last, since the submitter has every unsettled task. */
export class TaskStream {
  readonly subjects: PoolSubjects;
  readonly #manager: Promise<JetStreamManager>;

  constructor(private readonly link: Link, pool: string) {
    this.subjects = poolSubjects(link, pool);
    this.#manager = jetstreamManager(link.nats, { checkAPI: false, timeout: requestTimeout(link) });
  }

  /** Makes whichever of the stream and its consumer is missing. */
  async ensure(): Promise<void> {
    const { streams, consumers } = await this.#manager;
    const { stream, tasks, wake } = this.subjects;
    if (await consumers.info(stream, CONSUMER).catch(ignoreMissing)) return;
    if (!await streams.info(stream).catch(ignoreMissing)) {
      await place(this.link, QUEUE_BYTES, ({ storage, replicas, maxBytes }) =>
        streams.add({
          name: stream,
          subjects: [`${tasks}.*`],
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
    await consumers.add(stream, {
      durable_name: CONSUMER,
      ack_policy: "explicit",
      ack_wait: nanos(this.link.settings.deadAfterMs),
      max_ack_pending: -1,
      max_waiting: 65_536,
    });
    this.link.publish(wake);
  }

  /** At most once: `queued` shows whether it arrived. */
  add(number: number, frame: Uint8Array): void {
    this.link.publish(`${this.subjects.tasks}.${number}`, frame);
  }

  /** As {@link add}, but says why if JetStream has no room for it. */
  addChecked(number: number, frame: Uint8Array): Promise<string | undefined> {
    return jetstream(this.link.nats, { timeout: requestTimeout(this.link) })
      .publish(`${this.subjects.tasks}.${number}`, frame)
      .then(() => undefined, (error) => isForLackOfRoom(error) ? error.message : undefined);
  }

  /** The tasks that wait or run. */
  async queued(): Promise<Set<number>> {
    const { stream, tasks } = this.subjects;
    const { state } = await (await this.#manager).streams.info(stream, { subjects_filter: `${tasks}.*` });
    return new Set(
      Object.keys(state.subjects ?? {}).map((subject) => Number(subject.slice(tasks.length + 1))),
    );
  }

  async remove(number: number): Promise<void> {
    const { stream, tasks } = this.subjects;
    await (await this.#manager).streams.purge(stream, { filter: `${tasks}.${number}` });
  }

  async delete(): Promise<void> {
    await (await this.#manager).streams.delete(this.subjects.stream).catch(ignoreMissing);
  }
}

function ignoreMissing(error: unknown): undefined {
  const missing: number[] = [JetStreamApiCodes.StreamNotFound, JetStreamApiCodes.ConsumerNotFound];
  if (error instanceof JetStreamApiError && missing.includes(error.code)) return undefined;
  throw error;
}
