import { create, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { type ActorRecord, ActorRecordSchema } from "../proto/runtime_pb.ts";
import type { Link } from "./nats/link.ts";

/** Rises when processes of different releases can no longer work together. */
export const PROTOCOL = 1;

/** A process passes through these in order, and ends in one of the last three. `launched` has not connected yet. */
export const STATES = ["launched", "starting", "alive", "leaving", "restarting", "dead", "stopped"] as const;
export type State = typeof STATES[number];

/** Who an actor process is. */
export interface Identity {
  name: string;
  /** Differs for each process that has had the name. */
  instance: string;
  role: string;
  /** Empty if it takes tasks from no pool. */
  pool: string;
  restarts: number;
  /** The default of its handles. */
  maxRetries?: number;
}

export function hasEnded(state: string): boolean {
  return state === "restarting" || state === "dead" || state === "stopped";
}

/** The record of an actor on this host. */
export function recordOf(
  fields: Identity & { state: State } & MessageInitShape<typeof ActorRecordSchema>,
): ActorRecord {
  return create(ActorRecordSchema, { protocol: PROTOCOL, host: Deno.hostname(), pid: Deno.pid, ...fields });
}

/** The key-value bucket that holds a namespace's records. */
export function registryBucket(link: Link): string {
  return `${link.settings.namespace}-actors`;
}

/** A plain message to the key's subject both stores the record and shows it to all who watch, with no round trip. */
export function publishRecord(link: Link, record: ActorRecord): void {
  link.publish(`$KV.${registryBucket(link)}.${record.name}`, toBinary(ActorRecordSchema, record));
}
