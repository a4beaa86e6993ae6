import { InputError } from "../base/errors.ts";
import { Ranker, type RankRequest } from "../proto/ranker_pb.ts";
import { GrpcError, GrpcStatus, implement, serveGrpc } from "../runtime/grpc/server.ts";
import type { Listener, ListenOptions } from "../runtime/network.ts";
import { parseObject } from "./json.ts";
import { parseRequest, type RequestRules } from "./request.ts";
import { BusyError, MAX_REQUEST_BYTES, type RankService } from "./service.ts";

/** Serves proto/ranker.proto. */
export function listenGrpc(service: RankService, options: ListenOptions): Promise<Listener> {
  const ranker = implement(Ranker, {
    async rank(message, { signal }) {
      try {
        using reservation = service.reserve();
        reservation.grow(JSON.stringify(message).length);
        return await service.rank(parseRequest(toJson(message, service.rules), service.rules), signal);
      } catch (error) {
        throw error instanceof BusyError ? new GrpcError(GrpcStatus.UNAVAILABLE, error.message) : error;
      }
    },
  }, { open: options.token === undefined ? ["rank"] : [] });
  return serveGrpc({ ...options, maxMessageBytes: MAX_REQUEST_BYTES, services: [ranker] });
}

/** The request as HTTP would bring it. Protobuf cannot tell an empty list from none, so `catalogue` does. */
function toJson(message: RankRequest, { retrieves }: RequestRules): object {
  const { id, user, history, query, candidates, catalogue, exclude, topK, fieldsJson } = message;
  if (catalogue && candidates.length > 0) {
    throw new InputError('request: there are both "candidates" and "catalogue". Keep one of them.');
  }
  if (retrieves && !catalogue && candidates.length === 0) {
    throw new InputError(
      'request: "candidates" is empty. To rank from the whole catalogue, set "catalogue".',
    );
  }
  const pool = candidates.map(({ id, title, text, fieldsJson }, index) => (
    { ...parseFields(fieldsJson, `"candidates" entry ${index + 1}`), id, title, text }
  ));
  return {
    ...parseFields(fieldsJson, "the request"),
    history,
    ...(id && { id }),
    ...(user && { user }),
    ...(query && { query }),
    ...(topK !== undefined && { top_k: topK }),
    ...(exclude.length > 0 && { exclude }),
    ...(!catalogue && { candidates: pool }),
  };
}

function parseFields(json: string, owner: string): object {
  return parseObject(json || "{}", `request: the "fields_json" of ${owner}`);
}
