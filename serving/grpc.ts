import { InputError } from "../base/errors.ts";
import { isObject } from "../data/records.ts";
import { Ranker } from "../proto/ranker_pb.ts";
import { GrpcError, GrpcStatus, implement, serveGrpc } from "../runtime/grpc/server.ts";
import type { Listener, ListenOptions } from "../runtime/network.ts";
import { BusyError, MAX_REQUEST_BYTES, type RankService } from "./service.ts";

/** Serves proto/ranker.proto. */
export function listenGrpc(service: RankService, options: ListenOptions): Promise<Listener> {
  const ranker = implement(Ranker, {
    async rank({ id, history, query, candidates, exclude, topK, fieldsJson }, { signal }) {
      const pool = candidates.map(({ id, title, text, fieldsJson }, index) => (
        { ...parseFields(fieldsJson, `"candidates" entry ${index + 1}`), id, title, text }
      ));
      const request = {
        ...parseFields(fieldsJson, "the request"),
        id: id || null,
        history,
        query,
        top_k: topK,
        // Protobuf cannot tell an empty list from none.
        ...(pool.length > 0 || !service.retrieves ? { candidates: pool } : { exclude }),
      };
      try {
        return await service.rank(service.parse(request), signal);
      } catch (error) {
        throw error instanceof BusyError ? new GrpcError(GrpcStatus.UNAVAILABLE, error.message) : error;
      }
    },
  }, { open: options.token === undefined ? ["rank"] : [] });
  return serveGrpc({ ...options, maxMessageBytes: MAX_REQUEST_BYTES, services: [ranker] });
}

function parseFields(json: string, owner: string): Record<string, unknown> {
  try {
    const fields: unknown = JSON.parse(json || "{}");
    if (isObject(fields)) return fields;
  } catch {
    // Refused below, like any other text that is not an object.
  }
  throw new InputError(`request: the "fields_json" of ${owner} must be a JSON object.`);
}
