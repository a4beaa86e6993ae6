/** Where JetStream keeps a stream. Other people's servers set limits that they do not announce, so we ask in turn. */
import { JetStreamApiError, type StorageType } from "@nats-io/jetstream";
import { InputError } from "../../base/errors.ts";
import { managerOf } from "./jetstream.ts";
import type { Link } from "./link.ts";

export interface StreamStorage {
  readonly replicas: number;
  readonly storage: StorageType;
  /** -1 for no limit. */
  readonly maxBytes: number;
}

/** JetStream's codes for too little memory, disk or nodes, and for a size that is missing or too large. */
const NO_ROOM = new Set([10002, 10005, 10023, 10028, 10047, 10054, 10113, 10120, 10122]);

const LEAST_BYTES = 8192;

export function isOutOfRoom(error: unknown): error is JetStreamApiError {
  return error instanceof JetStreamApiError &&
    (NO_ROOM.has(error.code) || /maximum bytes|too large/.test(error.message));
}

/**
 * Calls `create` with each choice of storage, best first, until the server has room for one.
 * @param wantedBytes What to reserve where a size must be stated, if there is that much.
 */
export async function createWhereRoom<T>(
  link: Link,
  wantedBytes: number,
  create: (choice: StreamStorage) => Promise<T>,
): Promise<T> {
  let refusal = "";
  for (const choice of storageChoices(link, wantedBytes)) {
    try {
      return await create(choice);
    } catch (error) {
      if (!isOutOfRoom(error)) throw error;
      refusal = error.message;
    }
  }
  const message =
    `JetStream has no room for a stream, in memory or on disk: ${refusal}. ${await describeLimits(link)}`;
  // A cluster also says so while its nodes are starting.
  throw link.nats.info?.cluster ? new Error(message) : new InputError(message);
}

/** Best first: three copies, so that a cluster can lose a node, and in memory, where no full disk can harm them. */
function* storageChoices(link: Link, wantedBytes: number): Generator<StreamStorage> {
  for (const replicas of link.nats.info?.cluster ? [3, 2, 1] : [1]) {
    const kinds = ["memory", "file"] as const;
    for (const storage of kinds) yield { replicas, storage, maxBytes: -1 };
    for (let maxBytes = wantedBytes; maxBytes >= LEAST_BYTES; maxBytes /= 8) {
      for (const storage of kinds) yield { replicas, storage, maxBytes };
    }
  }
}

/** A sentence on the limits of the account, and of `stream`. */
export async function describeLimits(link: Link, stream?: string): Promise<string> {
  const manager = await managerOf(link);
  const account = await manager.getAccountInfo();
  const tiers = Object.entries(account.tiers ?? { "": account }).flatMap(([tier, usage]) =>
    [
      [`the account's ${tier} max_memory`, usage?.limits.max_memory ?? -1],
      [`the account's ${tier} max_storage`, usage?.limits.max_storage ?? -1],
    ] as const
  );
  const own = stream === undefined ? -1 : (await manager.streams.info(stream)).config.max_bytes;
  const stated = [...tiers, ["the queue's max_bytes", own] as const].filter(([, bytes]) => bytes >= 0)
    .map(([name, bytes]) => `${name.replace("  ", " ")} is ${bytes}`);
  return stated.length > 0
    ? `In bytes, ${stated.join(", and ")}. Raise the limit, or free some room.`
    : "Raise the server's max_memory_store or max_file_store, or free some room.";
}
