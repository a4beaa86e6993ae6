import { InputError, messageOf } from "../../base/errors.ts";
import { sleep } from "../time.ts";
import type { Link } from "./link.ts";

/** Longer than a NATS cluster takes to elect a leader, or a launcher to replace a frozen server. */
const LEAST_PATIENCE_MS = 30_000;
const PAUSE_MS = 200;

/** How long one JetStream request may take. */
export function requestTimeout(link: Link): number {
  return Math.max(2000, link.settings.deadAfterMs / 4);
}

/** Repeats a JetStream request through an outage of the server. An `InputError` is final. */
export async function persist<T>(link: Link, what: string, attempt: () => Promise<T>): Promise<T> {
  const patience = Math.max(LEAST_PATIENCE_MS, 3 * link.settings.deadAfterMs);
  const deadline = performance.now() + patience;
  while (true) {
    const { jetstream, cluster } = link.nats.info ?? { jetstream: true };
    if (!jetstream && !cluster) throw new InputError("The NATS server has JetStream off. Start it with -js.");
    try {
      if (!link.connected) throw new Error("NATS cannot be reached");
      return await attempt();
    } catch (error) {
      if (error instanceof InputError) throw error;
      if (/not enabled for account/.test(messageOf(error))) {
        throw new InputError("The NATS account has JetStream off. Enable it in the account's settings.");
      }
      if (link.closed || performance.now() > deadline) {
        throw new Error(`Could not ${what}: ${messageOf(error)}`);
      }
      await sleep(PAUSE_MS);
    }
  }
}
