import type { Link } from "../nats/link.ts";

/** The one consumer that all members of a pool pull from. */
export const CONSUMER = "members";

/** Where a pool's traffic goes. */
export interface PoolSubjects {
  stream: string;
  /** Each task has a subject of its own below this one. */
  tasks: string;
  pull: string;
  cancel: string;
  /** Tells the members that the stream was made anew, and their requests are lost. */
  wake: string;
}

export function poolSubjects(link: Link, pool: string): PoolSubjects {
  const stream = `${link.settings.namespace}-pool-${pool}`;
  return {
    stream,
    tasks: link.subject("pool", pool, "tasks"),
    pull: `$JS.API.CONSUMER.MSG.NEXT.${stream}.${CONSUMER}`,
    cancel: link.subject("pool", pool, "cancel"),
    wake: link.subject("pool", pool, "wake"),
  };
}
