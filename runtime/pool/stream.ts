import {
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamManager,
  jetstreamManager,
} from "@nats-io/jetstream";
import { nanos } from "@nats-io/transport-node";
import { replicas, requestTimeout } from "../nats/jetstream.ts";
import type { Link } from "../nats/link.ts";
import { CONSUMER, type PoolSubjects, poolSubjects } from "./subjects.ts";

/**
 * A pool's JetStream work queue. It lives in memory: the submitter has every unsettled task anyway, so neither a full
 * disk nor a store left by a killed server can harm it.
 */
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
      await streams.add({
        name: stream,
        subjects: [`${tasks}.*`],
        retention: "workqueue",
        storage: "memory",
        num_replicas: replicas(this.link),
        // A task that is still queued is refused when it is published again.
        max_msgs_per_subject: 1,
        discard: "new",
        discard_new_per_subject: true,
      });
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
