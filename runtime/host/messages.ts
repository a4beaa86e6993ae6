import type { Edition, Stamp, TakeOptions } from "../broadcast/versioned_blob.ts";
import type { Failure, Outcome } from "../failure.ts";
import type { LinkSettings } from "../nats/link.ts";
import type { Identity } from "../record.ts";

/** How long an actor's dispose method may take. */
export const DISPOSE_MS = 2000;

/** What an actor's process is to be. It arrives as the first line of input, which keeps the token off command lines. */
export interface Brief {
  link: LinkSettings;
  identity: Identity;
  module: string;
  exportName: string;
  /** The encoded arguments of the constructor, in base64. */
  args: string;
  concurrency: number;
  sigtermGraceMs?: number;
}

/** From the process's main thread to its Worker, in batches. */
export type ToWorker =
  | { kind: "start"; brief: Brief; parcels: string }
  | { kind: "run"; id: number; method: string; args: Uint8Array }
  | { kind: "cancel"; id: number }
  | { kind: "answer"; id: number; value?: Edition | Stamp; failure?: Failure }
  | { kind: "dispose" };

/** What the Worker asks of the main thread, which has the connection. */
export type Request =
  | { kind: "take"; topic: string; version: number; options?: TakeOptions }
  | { kind: "broadcast"; topic: string; version: number; bytes: Uint8Array };

export type FromWorker =
  | { kind: "ready" | "disposed" }
  | { kind: "failed"; failure: Failure }
  | { kind: "exit"; code: number }
  | ({ kind: "outcome"; id: number } & Outcome)
  | { kind: "report"; report: Uint8Array }
  | { kind: "subscribe"; topic: string }
  | { kind: "hold"; subject: string; bytes: Uint8Array }
  | (Request & { id: number });
