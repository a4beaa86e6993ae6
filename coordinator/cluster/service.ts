import type { MessageInitShape } from "@bufbuild/protobuf";
import { setTimeout as delay } from "node:timers/promises";
import { InputError } from "../../base/errors.ts";
import type { RunStatus } from "../../monitoring/events.ts";
import { Coordinator, type StatusSchema } from "../../proto/coordinator_pb.ts";
import { implement, serveGrpc } from "../../runtime/grpc/server.ts";
import type { Plan } from "../plan.ts";
import { addressOf } from "./access.ts";

const INTERVAL_SECONDS = { min: 0.1, max: 3600, usual: 1 };
const MAX_REQUEST_BYTES = 4 << 20;
/** How long watchers get to receive their last status. */
const DRAIN_MS = 100;

export interface Controls {
  status(): RunStatus;
  scale(actors: number): Promise<void>;
}

/** Serves proto/coordinator.proto. Disposing it sends every watcher a last status. */
export async function serveControls(
  { config: { cluster: { host, port } }, access: { token, tls, advertised } }: Plan,
  controls: Controls,
): Promise<{ address: string } & AsyncDisposable> {
  const closing = new AbortController();
  let watchers = 0;
  const status = (): MessageInitShape<typeof StatusSchema> => {
    const now = controls.status();
    return { ...now, actors: [...now.actors] };
  };
  const service = implement(Coordinator, {
    getStatus: status,
    async *watchStatus({ intervalSeconds }, { signal }) {
      const intervalMs = checkInterval(intervalSeconds) * 1000;
      const over = AbortSignal.any([signal, closing.signal]);
      watchers++;
      try {
        yield status();
        while (!over.aborted) {
          await delay(intervalMs, undefined, { signal: over }).catch(() => {});
          yield status();
        }
      } finally {
        watchers--;
      }
    },
    scale: ({ actors }) => controls.scale(actors).then(status),
  }, { open: ["getStatus", "watchStatus"] });
  const server = await serveGrpc({
    host,
    port,
    token,
    tls,
    maxMessageBytes: MAX_REQUEST_BYTES,
    services: [service],
  });
  return {
    address: addressOf(advertised, server.port),
    async [Symbol.asyncDispose]() {
      closing.abort();
      if (watchers > 0) await delay(DRAIN_MS);
      await server[Symbol.asyncDispose]();
    },
  };
}

function checkInterval(seconds: number): number {
  const { min, max, usual } = INTERVAL_SECONDS;
  if (seconds === 0) return usual;
  if (seconds >= min && seconds <= max) return seconds;
  throw new InputError(`interval_seconds must be from ${min} to ${max}, not ${seconds}.`);
}
