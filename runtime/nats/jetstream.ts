import { jetstream, type JetStreamClient, type JetStreamManager } from "@nats-io/jetstream";
import { InputError, messageOf } from "../../base/errors.ts";
import { retry } from "../time.ts";
import type { Link } from "./link.ts";

/** Longer than a NATS cluster takes to elect a leader, or a launcher to replace a frozen server. */
const LEAST_RETRY_MS = 30_000;
const PAUSE_MS = 200;

/** How long one JetStream request may take. */
export function requestTimeout(link: Link): number {
  return Math.max(2000, link.settings.deadAfterMs / 4);
}

export function jetStreamOf(link: Link): JetStreamClient {
  return jetstream(link.nats, { timeout: requestTimeout(link) });
}

export function managerOf(link: Link): Promise<JetStreamManager> {
  return jetStreamOf(link).jetstreamManager(false);
}

/** Repeats a JetStream request through an outage of the server. An `InputError` is final. */
export function withRetries<T>(link: Link, what: string, request: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + Math.max(LEAST_RETRY_MS, 3 * link.settings.deadAfterMs);
  const attempt = (): Promise<T> => {
    const { jetstream, cluster } = link.nats.info ?? { jetstream: true };
    if (!jetstream && !cluster) throw new InputError("The NATS server has JetStream off. Start it with -js.");
    if (!link.connected) throw new Error("NATS cannot be reached");
    return request();
  };
  return retry(attempt, { pauseMs: PAUSE_MS }, (error) => {
    if (error instanceof InputError) throw error;
    if (/not enabled for account/.test(messageOf(error))) {
      throw new InputError("The NATS account has JetStream off. Enable it in the account's settings.");
    }
    if (link.closed || performance.now() > deadline) {
      throw new Error(`Could not ${what}: ${messageOf(error)}`);
    }
  });
}
